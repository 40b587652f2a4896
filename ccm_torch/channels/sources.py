"""Channel sources. Each yields a snapshot per round; a fixed channel yields the same one again."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Self

import torch
from torch import Tensor

from ccm_torch.channels.tr38901 import SPEED_OF_LIGHT, Drop, Link
from ccm_torch.core.devices import CPU
from ccm_torch.core.streams import Streams, derive_seed

CHUNK = 25  # Sionna's draws depend on the batch size, so it is the same for every study
TIMES_AT_ONCE = 4  # each takes Sionna some 20 MB per chunk
RAYLEIGH_RAYS = 32


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The channels of one round on the CPU, each at any scale."""

    factors: Tensor  # F, (trials, rows, antennas), with C = FᴴF; never more rows than antennas
    responses: Tensor  # H, (trials, subcarriers, UE antennas, antennas), at the scale of F

    @classmethod
    def of(cls, responses: Tensor) -> Self:
        rows = responses.flatten(1, 2)
        tall = rows.shape[1] > rows.shape[2]
        return cls(torch.linalg.qr(rows, mode="r").R if tall else rows, responses)


@dataclass(frozen=True)
class ModelSource:
    """Trial k's channel depends on the seed and k alone."""

    link: Link
    seed: int
    period_s: float | None = None  # between rounds; None holds the channel still
    drawn: tuple[range, Snapshot] | None = field(default=None, compare=False)

    @property
    def moves(self) -> bool:
        return self.period_s is not None

    def only(self, trials: range) -> Self:
        return self

    def loaded(self, trials: range) -> Self:
        """With the drawing done, where the channel is small enough to be sent to a worker."""
        return self if self.moves else replace(self, drawn=(trials, self._first(trials)))

    def snapshots(self, trials: range, count: int) -> Iterator[Snapshot]:
        if self.period_s is None:
            ready = self.drawn[1] if self.drawn and self.drawn[0] == trials else self._first(trials)
            yield from itertools.repeat(ready, count)
            return
        users = (
            self._rayleigh_rays(trials) if self.link.model == "rayleigh" else self._drops(trials)
        )
        for rounds in torch.arange(count).double().split(TIMES_AT_ONCE):
            yield from map(Snapshot.of, users.at(rounds * self.period_s))

    def neighbours(self, trials: range) -> Tensor:
        """Factors of channels seen earlier in the same cell: independent drops."""
        return self._first(trials, "history").factors

    def history(self, trials: range, carrier_hz: float) -> Tensor:
        """The covariance of each trial's own rays at that carrier."""
        drops = self._drops(trials)
        return torch.cat([drop.covariance_at(carrier_hz) for drop in drops.chunks])[drops.wanted]

    def _first(self, trials: range, purpose: str = "channels") -> Snapshot:
        link = self.link
        if link.model == "rayleigh":
            streams = Streams(self.seed, purpose, trials, CPU)
            return Snapshot.of(streams.normal(1, link.ue_antennas, link.panel.size))
        seeds, wanted = self._chunks(trials, purpose)
        return Snapshot.of(torch.cat([_chunk(link, seed) for seed in seeds])[wanted])

    def _chunks(self, trials: range, purpose: str) -> tuple[list[int], slice]:
        numbers = range(trials.start // CHUNK, (trials.stop - 1) // CHUNK + 1)
        first = trials.start % CHUNK
        return [derive_seed(self.seed, purpose, n) for n in numbers], slice(
            first, first + len(trials)
        )

    def _drops(self, trials: range) -> "_Drops":
        seeds, wanted = self._chunks(trials, "channels")
        return _Drops([Drop(self.link, CHUNK, seed) for seed in seeds], wanted)

    def _rayleigh_rays(self, trials: range) -> "_Rays":
        link, streams = self.link, Streams(self.seed, "rays", trials, CPU)
        shape = (1, link.ue_antennas, link.panel.size, RAYLEIGH_RAYS)
        fastest = 2 * math.pi * link.speed_mps * link.carrier_hz / SPEED_OF_LIGHT
        return _Rays(
            streams.normal(*shape), fastest * (2 * math.pi * streams.uniform(*shape)).cos()
        )


@dataclass(frozen=True)
class _Drops:
    chunks: list[Drop]
    wanted: slice

    def at(self, seconds: Tensor) -> Tensor:
        return torch.cat([drop.at(seconds) for drop in self.chunks], 1)[:, self.wanted]


@dataclass(frozen=True)
class _Rays:
    """Clarke's model: each entry sums its own rays from all around, and correlates as J₀."""

    gains: Tensor
    dopplers: Tensor  # radians per second

    def at(self, seconds: Tensor) -> Tensor:
        return torch.stack([(self.gains * (1j * t * self.dopplers).exp()).sum(-1) for t in seconds])


@lru_cache(maxsize=16)
def _chunk(link: Link, seed: int) -> Tensor:
    return Drop(link, CHUNK, seed).first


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

    def loaded(self, trials: range) -> Self:
        return self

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
