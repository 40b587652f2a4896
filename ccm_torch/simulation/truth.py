"""The true channels of a block, round by round, scaled so that the mean of tr C is 1."""

import itertools
import math
from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ccm_torch.channels.sources import Snapshot, Source
from ccm_torch.core.linalg import eigh_descending, squared_norm, trace
from ccm_torch.nr.subbands import subband_means

KEPT_BYTES = 2**26  # a longer track is read a second time rather than held


class Truth:
    """One round's channels. What scores need is worked out once, when first asked for."""

    def __init__(
        self, channel: Tensor, responses: Tensor | None = None, subbands: int | None = None
    ) -> None:
        self.subbands = subbands
        self.channel = channel  # F, with C = FᴴF
        self._responses = channel[:, None] if responses is None else responses
        self.ue_antennas = self._responses.shape[2]

    @cached_property
    def responses(self) -> Tensor:
        """H, (trials, subcarriers, UE antennas, antennas), with C the mean of HᴴH."""
        return self._responses * math.sqrt(self._responses.shape[1])

    @cached_property
    def covariance(self) -> Tensor:
        return self.channel.mH @ self.channel

    @cached_property
    def best(self) -> tuple[Tensor, Tensor]:
        """λ_max(C) and its eigenvector."""
        values, vectors = eigh_descending(self.covariance)
        return values[:, 0], vectors[..., 0]

    @cached_property
    def subband_channels(self) -> Tensor:
        """F of each subband's C, padded with zero rows: (trials, subbands, rows, antennas)."""
        assert self.subbands is not None
        means = subband_means(self.responses.shape[1], self.subbands, self.channel.device)
        weights, own = means.topk(math.ceil(means.shape[1] / self.subbands))
        return (self.responses[:, own] * weights.sqrt()[..., None, None]).flatten(2, 3)

    @cached_property
    def subband_best(self) -> tuple[Tensor, Tensor]:
        """`best` of each subband."""
        rows = self.subband_channels.flatten(0, 1)
        few = rows.shape[1] < rows.shape[2]
        values, vectors = eigh_descending(rows @ rows.mH if few else rows.mH @ rows)
        beams = normalize(rows.mH @ vectors[..., :1] if few else vectors, eps=1e-300)[..., 0]
        return values[:, 0].view(len(self.channel), -1), beams.unflatten(0, (len(self.channel), -1))


class Track:
    """Gives each round's channel with the one on which its beam is used: the next, if it moves."""

    def __init__(
        self,
        source: Source,
        trials: range,
        rounds: int,
        device: torch.device,
        subbands: int | None = None,
    ) -> None:
        self.subbands = subbands
        self.source, self.trials, self.rounds, self.device = source, trials, rounds, device
        self._count = rounds + 1 if source.moves else 1
        self._kept: list[Snapshot] | None = []
        total = torch.zeros(())
        for snapshot in source.snapshots(trials, self._count):
            factors = snapshot.factors.to(device)
            total = total + factors.mH @ factors
            if self._count > 1 and 2 * self._count * snapshot.responses.nbytes > KEPT_BYTES:
                self._kept = None
            elif self._kept is not None:
                self._kept.append(snapshot)
        self._power = trace(total) / self._count
        self.mean_covariance = total / (self._count * self._power[:, None, None])

    def __iter__(self) -> Iterator[tuple[Truth, Truth]]:
        truths = map(self._truth, self._kept or self.source.snapshots(self.trials, self._count))
        if self.source.moves:
            return itertools.pairwise(truths)
        return itertools.repeat((fixed := next(truths), fixed), self.rounds)

    def _truth(self, snapshot: Snapshot) -> Truth:
        factors, responses = snapshot.factors.to(self.device), snapshot.responses.to(self.device)
        scale = (self._power if self.source.moves else squared_norm(factors)).rsqrt()[:, None, None]
        return Truth(factors * scale, responses * scale[:, None], self.subbands)
