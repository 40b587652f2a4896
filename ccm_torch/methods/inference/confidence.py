"""What the samples say of the estimate's beam precision.

The prediction is their mean loss, 1 − precision, and the bound a quantile of it. For one site,
`ccm fit` may add a factor on the odds of each, log-linear in a few features.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ccm_torch.core.linalg import abs2, largest_eigenvalue
from ccm_torch.core.status import Status
from ccm_torch.methods import tuning

COVERAGE = 0.9


def sampled_losses(samples: Tensor, beam: Tensor) -> Tensor:
    """Of `beam` on each of the `samples` of H, which are (trials, samples, rank, antennas)."""
    trials, count, rank, _ = samples.shape
    reached = abs2(samples.flatten(1, 2) @ beam.to(samples.dtype)[..., None])
    best = largest_eigenvalue(samples.flatten(0, 1)).view(trials, count)
    return (1 - reached.view(trials, count, rank).sum(2) / best).double()


def upper_quantile(losses: Tensor) -> Tensor:
    return losses.sort(1).values[:, math.ceil(tuning.WARY_QUANTILE * (losses.shape[1] - 1))]


def weighted_quantile(losses: Tensor, weights: Tensor, share: float) -> Tensor:
    ranked = losses.sort(1)
    below = weights.gather(1, ranked.indices).cumsum(1)
    return ranked.values.gather(1, (below < share * below[:, -1:]).sum(1, keepdim=True))[:, 0]


@dataclass(frozen=True)
class Confidence:
    """Per trial, the log odds of the expected loss and of its bound, and the features."""

    mean: Tensor
    bound: Tensor
    features: Tensor

    @classmethod
    def of(cls, mean: Tensor, bound: Tensor, *features: Tensor) -> Self:
        columns = torch.stack([torch.ones_like(mean), *(part.double() for part in features)], 1)
        return cls(mean.logit(1e-7), bound.logit(1e-7), columns)

    def stated(
        self, mean: Sequence[float], bound: Sequence[float], discredited: Tensor
    ) -> dict[str, Tensor]:
        """The fields of an `Estimate`, under a site's weights.

        Where the model does not hold, its samples promise nothing.
        """

        def precision(odds: Tensor, weights: Sequence[float]) -> Tensor:
            for feature, weight in zip(self.features.unbind(1), weights, strict=True):
                odds = odds.add(feature, alpha=weight) if weight else odds
            return (-odds).sigmoid()

        return {
            "status": discredited * Status.MOVED.value,
            "predicted_precision": precision(self.mean, mean) / (1 + discredited),
            "precision_bound": precision(self.bound, bound) * ~discredited,
        }
