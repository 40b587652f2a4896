"""What the samples say of the estimate's beam precision.

They misjudge the loss, 1 − precision, in known ways: early on they lean on the prior, and later
they spread too far, because exact reports are softened. `ccm fit` finds one factor on the odds of
the loss for the prediction and one for the bound, each log-linear in a few features.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ccm_torch.core.linalg import abs2, largest_eigenvalue

BOUND_QUANTILE = 0.9  # of the loss


@dataclass(frozen=True)
class SampledLoss:
    """Per trial, the log odds of the samples' mean loss and of its quantile, and the features."""

    mean: Tensor
    bound: Tensor
    features: Tensor

    @classmethod
    def of(cls, samples: Tensor, beam: Tensor, *features: Tensor) -> Self:
        """`samples` of H are (trials, samples, rank, antennas)."""
        trials, count, rank, _ = samples.shape
        reached = abs2(samples.flatten(1, 2) @ beam.to(samples.dtype)[..., None])
        best = largest_eigenvalue(samples.flatten(0, 1)).view(trials, count)
        losses = (1 - reached.view(trials, count, rank).sum(2) / best).double().sort(1).values
        mean, bound = losses.mean(1), losses[:, int(BOUND_QUANTILE * (count - 1) + 0.5)]
        columns = torch.stack([torch.ones_like(mean), *(part.double() for part in features)], 1)
        return cls(mean.logit(1e-7), bound.logit(1e-7), columns)

    def precisions(self, mean: Sequence[float], bound: Sequence[float]) -> tuple[Tensor, Tensor]:
        """The expected precision, and a 90% lower bound on it, under those weights."""

        def precision(odds: Tensor, weights: Sequence[float]) -> Tensor:
            for feature, weight in zip(self.features.unbind(1), weights, strict=True):
                odds = odds.add(feature, alpha=weight)
            return (-odds).sigmoid()

        return precision(self.mean, mean), precision(self.bound, bound)
