"""Each report against what the chains predicted of it, before they saw it."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ccm_torch.methods import tuning
from ccm_torch.methods.inference.evidence import Evidence
from ccm_torch.methods.inference.likelihood import Likelihood


@dataclass(frozen=True)
class Score:
    """Per trial, for the newest report. One that cannot be judged scores 0."""

    nats: Tensor  # its log probability under the prediction, over that under chance
    of_pmi: Tensor  # the PMI's part of that
    surprise: Tensor  # the squared error of its log CQI over the predicted variance, or NaN

    @classmethod
    def of(cls, likelihood: Likelihood, predicted: Tensor, evidence: Evidence) -> Self:
        """`predicted` is H times the newest pilot: (trials, rank, chains, ports)."""
        record, (gain, leads) = evidence.record, likelihood.leads_of(predicted.contiguous())
        gain, leads = gain[..., 0] + evidence.floor[..., -1], leads[..., 0]
        best = gain + leads.amax(0)
        # The PMI's chances are a soft maximum of the mean gains, as soft as the chains differ.
        spread = ((gain + leads) / best).var(2).mean(0) / 2 + evidence.sharpness[:, 0, -1] ** -2
        logits = (leads / best).mean(2) * spread.rsqrt() + likelihood.log_counts
        of_pmi = likelihood.log_counts.logsumexp(0) - logits.logsumexp(0)

        error = evidence.expected[:, 0, -1] - best.log().mean(1)
        error = error * (error * record.open_end[:, -1] >= 0)
        own, noise = best.log().var(1), 1 / evidence.cqi_weight[:, 0, -1]
        variance = 2 * own + noise  # so few chains know their own spread only roughly
        of_cqi = _log_student(error, variance) - _by_chance(evidence)
        nats = of_pmi + of_cqi.where(noise.isfinite() & (record.open_end[:, -1] == 0), 0.0)
        # No single report may count for too much.
        nats = (nats.exp() * (1 - tuning.OUTLIERS) + tuning.OUTLIERS).log()
        judged = record.received[:, -1] & (record.ri[:, -1] == 1) & record.received[:, :-1].any(1)
        surprise = error.square() / (own + noise.clamp_min(tuning.SURPRISE_FLOOR**2))
        nats, of_pmi = (part.where(judged, 0.0).nan_to_num(0, 0, 0) for part in (nats, of_pmi))
        return cls(nats, of_pmi, surprise.where(judged & noise.isfinite(), torch.nan))

    def deficit(self, earlier: Tensor) -> Tensor:
        """Page's CUSUM: the nats that the predictions have lost to chance since they last led."""
        return (earlier - self.nats - tuning.LEEWAY * (self.nats != 0)).clamp_min(0)

    def lead(self, earlier: Tensor) -> Tensor:
        """A running mean of the PMIs' nats."""
        return earlier + tuning.SURPRISE_RATE * (self.of_pmi - earlier) * (self.nats != 0)


def _by_chance(evidence: Evidence) -> Tensor:
    """The log density of the newest CQI, if it is just like those before it."""
    record = evidence.record
    earlier = record.received[:, :-1]
    offsets = (evidence.expected[:, 0, :-1] - evidence.expected[:, 0, -1:]) * earlier
    count = earlier.sum(1).clamp_min(1)
    mean = offsets.sum(1) / count
    variance = offsets.square().sum(1) / count - mean.square()
    return _log_student(mean, variance.clamp_min(tuning.CHANCE_SPREAD**2))


def _log_student(error: Tensor, variance: Tensor) -> Tensor:
    """Student's t with 10 degrees of freedom, up to a constant."""
    return -5.5 * (error.square() / (10 * variance)).log1p() - variance.log() / 2
