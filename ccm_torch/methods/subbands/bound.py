"""The bound on the subband precision."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ccm_torch.core.linalg import identity_like, squared_norm, unit_trace
from ccm_torch.methods import tuning
from ccm_torch.methods.inference.confidence import Confidence, sampled_losses, upper_quantile
from ccm_torch.methods.protocols import Context, Estimate


@dataclass(frozen=True)
class Doubt:
    """Per trial, what speaks against the model that the samples were drawn under."""

    usual: Tensor  # the running mean of the CQIs' surprise
    newest: Tensor  # the last report's, or NaN
    withdrawn: Tensor
    drift: Tensor | None = None  # of a channel that was taken for fixed, in standard deviations

    @property
    def allowance(self) -> Tensor:
        """A factor on the odds of the loss."""
        surprise = self.usual.fmax(self.newest / 2) / tuning.SUBBAND_SURPRISE
        drift = 0 if self.drift is None else self.drift.clamp_min(0)
        return surprise.clamp_min(1) ** 1.5 * (1 + drift) ** 2


def subband_confidence(
    context: Context,
    means: Tensor,
    spread: Tensor,
    amplitudes: Tensor,
    estimate: Estimate,
    doubt: Doubt,
) -> Confidence:
    """The samples take the learnt prior for certain, so the bound allows for more.

    The richer the channel, the more of that prior is fitted to chance.
    """
    means, beams = means[:, :, -tuning.BOUND_SAMPLES :], estimate.subband_spectrum[1][..., 0]
    root = torch.linalg.cholesky_ex(spread + 1e-6 * identity_like(spread)).L
    noise = context.streams.normal(*means.shape[1:], dtype=means.dtype) * amplitudes[:, None]
    draws = means + (noise.flatten(1, 3) @ root.mH).view_as(means)
    losses = sampled_losses(draws.flatten(0, 1), beams.flatten(0, 1)).view(means.shape[:3]).mean(1)
    filled = 1 / (squared_norm(unit_trace(estimate.covariance)) * spread.shape[1])
    allowance = doubt.allowance * (1 + (filled / tuning.RICH_SHARE).square())
    odds = upper_quantile(losses).logit(1e-7) + (tuning.SUBBAND_ALLOWANCE * allowance).log()
    return Confidence.of(losses.mean(1), odds.sigmoid())
