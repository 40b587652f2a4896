"""A covariance from the user's past as a Gaussian prior, trusted as far as the reports allow."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ccm_torch.core.linalg import abs2, eigh, hermitian
from ccm_torch.methods.site import PriorConstants

FIRST_TRUST = 0.7
GOODWILL = 2.0  # the log odds, before any report, of a good history against a useless one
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
    constants: PriorConstants

    @classmethod
    def of(cls, covariance: Tensor, constants: PriorConstants) -> Self:
        values, vectors = proper_history(covariance)
        return cls(values.float(), vectors.to(torch.complex64), constants)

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
        return (fit + GOODWILL * levels).softmax(1) @ levels
