"""Each report against what the chains predicted of it, before they saw it."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ccm_torch.methods import tuning
from ccm_torch.methods.inference.evidence import Evidence
from ccm_torch.methods.inference.layers import layered_merits
from ccm_torch.methods.inference.likelihood import Likelihood
from ccm_torch.methods.protocols import Context


@dataclass(frozen=True)
class Score:
    """Per trial, for the newest report. One that cannot be judged scores 0."""

    nats: Tensor  # its log probability under the prediction, over that under chance
    of_pmi: Tensor  # the PMI's part of that
    promised: Tensor  # what the prediction expected that part to be
    surprise: Tensor  # the squared error of its log CQI over the predicted variance, or NaN

    @classmethod
    def of(
        cls, context: Context, likelihood: Likelihood, predicted: Tensor, evidence: Evidence
    ) -> Self:
        """`predicted` is H times the newest pilot: (trials, rank, chains, ports)."""
        record, (gain, leads) = evidence.record, likelihood.leads_of(predicted.contiguous())
        best = gain[..., 0] + evidence.floor[..., -1] + leads[..., 0].amax(0)
        merits = (gain + leads)[..., 0] / best
        pmi = _pmi_nats(merits, merits[0], likelihood.log_counts, evidence)
        for rank in range(2, record.max_rank + 1):
            own = record.ri[:, -1] == rank
            merits, layered = layered_merits(context, rank, predicted, record.sinr[:, -1:])
            best = layered.where(own[:, None], best)
            reported = merits.take_along_dim((record.pmi[:, -1] * own)[None, :, None], 0)[0]
            evenly = torch.zeros_like(merits[:, :1, 0])
            pmi = _pmi_nats(merits, reported, evenly, evidence).where(own, pmi)
        of_pmi, promised = pmi

        error = evidence.expected[:, 0, -1] - best.log().mean(1)
        error = error * (error * record.open_end[:, -1] >= 0)
        own, noise = best.log().var(1), 1 / evidence.cqi_weight[:, 0, -1]
        variance = 2 * own + noise  # so few chains know their own spread only roughly
        of_cqi = tuning.CQI_SHARE * (_log_student(error, variance) - _by_chance(evidence))
        # Pilots aim at the chains' own idea of a second layer, so they overrate its CQI.
        single, rated = record.ri[:, -1] == 1, noise.isfinite()
        nats = of_pmi + of_cqi.where(single & rated & (record.open_end[:, -1] == 0), 0.0)
        # No single report may count for too much.
        nats = (nats.exp() * (1 - tuning.OUTLIERS) + tuning.OUTLIERS).log()
        steady = min(1, predicted.shape[2] / tuning.STEADY_CHAINS)
        nats, promised = steady * nats, steady * promised.clamp_max(tuning.CLEAR_LEAD)
        judged = record.received[:, -1] & record.received[:, :-1].any(1)
        surprise = error.square() / (own + noise.clamp_min(tuning.SURPRISE_FLOOR**2))
        nats, of_pmi, promised = (
            part.where(judged, 0.0).nan_to_num(0, 0, 0) for part in (nats, of_pmi, promised)
        )
        # After a gap in the reports the level still stands, though chance is not known.
        compared = record.received[:, -1] & rated & (record.rounds > 1)
        return cls(nats, of_pmi, promised, surprise.where(compared, torch.nan))

    def deficit(self, earlier: Tensor, strict: bool = False) -> Tensor:
        """Page's CUSUM: the nats that the predictions have lost to chance since they last led.

        A `strict` one holds them to their promise, which takes a prior that allows for any channel.
        The promise gets a leeway of its own.
        """
        leeway = tuning.LEEWAY * (self.nats != 0)
        return (earlier - self.nats - leeway + strict * (self.promised - leeway)).clamp_min(0)

    def lead(self, earlier: Tensor) -> Tensor:
        """A running mean of the PMIs' nats."""
        return earlier + tuning.SURPRISE_RATE * (self.of_pmi - earlier) * (self.nats != 0)


def _pmi_nats(merits: Tensor, reported: Tensor, log_counts: Tensor, evidence: Evidence) -> Tensor:
    """Those of the reported PMI, stacked on their mean under the prediction.

    The PMI's chances are a soft maximum of the mean merits, as soft as the chains differ.
    """
    spread = merits.var(2).mean(0) / 2 + evidence.sharpness[:, 0, -1] ** -2
    leads = (merits - reported).mean(2) * spread.rsqrt()
    logits = leads + log_counts
    nats = log_counts.logsumexp(0) - logits.logsumexp(0)
    return torch.stack([nats, nats + (logits.softmax(0) * leads).sum(0)])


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
