"""A covariance from the user's past as a Gaussian prior, trusted as far as the reports allow."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ccm_torch.core.linalg import abs2, eigh, hermitian, squared_norm
from ccm_torch.methods.protocols import Context
from ccm_torch.methods.site import PriorConstants

# The log odds, before any report, of a good history against a useless one. Where the first pilot
# was the best sector, they rise with the history's power in it, up to twice an even share.
GOODWILL, SECTOR_GOODWILL = 2.0, 6.0
DOUBTS = 9  # shares of the power that the history may miss, from the site's floor to 1


def proper_history(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues, at least 0 and summing to 1, and eigenvectors."""
    peak = covariance.abs().amax((1, 2), keepdim=True)
    values, vectors = eigh(hermitian(covariance / peak))
    values = values.clamp_min(1e-12)
    return values / values.sum(1, keepdim=True), vectors


@dataclass(frozen=True)
class History:
    """The prior's covariance is (1 − ε) R + ε I / N_A, and each round's samples choose ε."""

    values: Tensor
    vectors: Tensor
    goodwill: Tensor
    constants: PriorConstants

    @classmethod
    def of(cls, context: Context, in_best_sector: Tensor | None) -> Self:
        assert context.historical_covariance is not None
        values, vectors = proper_history(context.historical_covariance)
        goodwill, pilot = torch.full_like(values[:, 0], GOODWILL), context.first_pilot
        if in_best_sector is not None:
            seen = (abs2(vectors.mH @ pilot).sum(2) * values).sum(1) / squared_norm(pilot)
            lead = (seen * values.shape[1]).log2().clamp(-1, 1)
            goodwill += SECTOR_GOODWILL * (2 * lead - 1) * in_best_sector
        return cls(
            values.float(), vectors.to(torch.complex64), goodwill.float(), context.site.prior
        )

    @property
    def first_trust(self) -> Tensor:
        levels = torch.linspace(0, 1, DOUBTS, device=self.values.device)
        return (self.goodwill[:, None] * levels).softmax(1) @ levels

    def _blend(self, trust: Tensor) -> Tensor:
        """`trust` runs from 0 at ε = 1 to 1 at the site's floor, on a log scale."""
        missed = (self.constants.history_floor**trust)[..., None]
        return (1 - missed) * self.values[:, None] + missed / self.values.shape[1]

    def precision(self, trust: Tensor) -> Tensor:
        """Per row of H, against N_A · I for no history."""
        antennas, strength = self.values.shape[1], self.constants.history_strength
        inverse = antennas + strength / self._blend(trust[:, None])
        mean_variance = (1 / inverse).sum(2, keepdim=True)
        return (self.vectors * (inverse * mean_variance)) @ self.vectors.mH

    def angular_share(self, trust: Tensor) -> Tensor:
        return 1 + (self.constants.angular_share_with_history - 1) * trust[:, None, None]

    def trust(self, samples: Tensor) -> Tensor:
        """From samples of H at norm 1, (trials, samples, rank, antennas)."""
        antennas = samples.shape[-1]
        power = abs2(samples.flatten(1, 2) @ self.vectors).sum(1, keepdim=True) / samples.shape[1]
        levels = torch.linspace(0, 1, DOUBTS, device=samples.device)
        blends = self._blend(levels.expand(len(samples), -1))
        fit = -antennas * (power / blends).sum(2).log() - blends.log().sum(2)
        return (fit + self.goodwill[:, None] * levels).softmax(1) @ levels
