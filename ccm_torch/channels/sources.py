"""Channel sources. Each yields a snapshot per round; a fixed channel yields the same one again."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Self

import torch
from torch import Tensor

from ccm_torch.channels.chunks import CHUNK, Histories, Snapshots, chunks_over
from ccm_torch.channels.tr38901 import Link
from ccm_torch.core.spool import Part, Spool


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The channels of one round on the CPU, each at any scale."""

    factors: Tensor  # F, (trials, rows, antennas), with C = FᴴF; never more rows than antennas
    responses: Tensor  # H, (trials, subcarriers, UE antennas, antennas), at the scale of F


@dataclass(frozen=True)
class ModelSource:
    """Trial k's channel depends on the seed and k alone. Each `…_parts` says what is drawn."""

    link: Link
    seed: int
    period_s: float | None = None  # between rounds; None holds the channel still
    spool: Spool = field(default=Spool(), compare=False)

    @property
    def moves(self) -> bool:
        return self.period_s is not None

    def only(self, trials: range) -> Self:
        return self

    def snapshot_parts(self, trials: range, count: int) -> list[Part]:
        times = (self.period_s, count if self.moves else 1)
        return [Snapshots(self.link, self.seed, "channels", c, *times) for c in chunks_over(trials)]

    def snapshots(self, trials: range, count: int) -> Iterator[Snapshot]:
        tensors = self._read(self.snapshot_parts(trials, count), trials)
        rounds = (Snapshot(next(tensors), responses) for responses in tensors)
        return rounds if self.moves else itertools.repeat(next(rounds), count)

    def neighbour_parts(self, trials: range) -> list[Part]:
        return [Snapshots(self.link, self.seed, "history", c) for c in chunks_over(trials)]

    def neighbours(self, trials: range) -> Tensor:
        """Factors of channels seen earlier in the same cell: independent drops."""
        _, factors = self._read(self.neighbour_parts(trials), trials)
        return factors

    def history_parts(self, trials: range, carrier_hz: float) -> list[Part]:
        return [Histories(self.link, self.seed, c, carrier_hz) for c in chunks_over(trials)]

    def history(self, trials: range, carrier_hz: float) -> Tensor:
        """The covariance of each trial's own rays at that carrier."""
        return next(self._read(self.history_parts(trials, carrier_hz), trials))

    def _read(self, parts: Sequence[Part], trials: range) -> Iterator[Tensor]:
        first = trials.start % CHUNK
        for pieces in zip(*map(self.spool.read, parts), strict=True):
            yield torch.cat(pieces)[first : first + len(trials)]


@dataclass(frozen=True)
class FileSource:
    """The trials of a user's file, from `first` on."""

    factors: Tensor  # (trials, rounds, rows, antennas); one round if the channel is fixed
    responses: Tensor | None = None  # (trials, rounds, subcarriers, …), where F is not just these
    subcarriers: int = 1
    first: int = 0

    @property
    def moves(self) -> bool:
        return self.factors.shape[1] > 1

    def only(self, trials: range) -> "FileSource":
        """Cut down to what a worker needs for `trials`."""
        rows = self._rows(trials)
        responses = None if self.responses is None else self.responses[rows].clone()
        return FileSource(self.factors[rows].clone(), responses, self.subcarriers, trials.start)

    def snapshot_parts(self, trials: range, count: int) -> list[Part]:
        return []

    def snapshots(self, trials: range, count: int) -> Iterator[Snapshot]:
        rows = self._rows(trials)

        def snapshot(round_: int) -> Snapshot:
            factors = self.factors[rows, round_].to(torch.complex128).contiguous()
            if self.responses is None:
                return Snapshot(factors, factors.unflatten(1, (self.subcarriers, -1)))
            return Snapshot(factors, self.responses[rows, round_].to(torch.complex128))

        return map(snapshot, range(count)) if self.moves else itertools.repeat(snapshot(0), count)

    def _rows(self, trials: range) -> slice:
        return slice(trials.start - self.first, trials.stop - self.first)


Source = ModelSource | FileSource
