"""Whether one fixed channel explains the reports.

A walker's reports, on pilots that follow the estimate, are predicted about as well as those of a
user who stands. Only together do they contradict each other.
"""

import torch
from torch import Tensor

from ccm_torch.methods import tuning
from ccm_torch.methods.inference.evidence import Evidence
from ccm_torch.methods.inference.likelihood import Likelihood


def _judged(evidence: Evidence) -> Tensor:
    return evidence.record.received & (evidence.record.ri == 1)


def misfit(likelihood: Likelihood, evidence: Evidence, rows: Tensor) -> Tensor:
    """The summed energy of the reports of rank 1 at Ĉ = `rows`ᴴ `rows`, over a perfect fit's."""
    record = evidence.record
    gains, leads = likelihood.leads_of(
        torch.bmm(rows.to(record.pilots.dtype), record.columns)[:, :, None]
    )
    gains, single = gains + evidence.floor, _judged(evidence)[:, None]
    lost = leads.amax(0) / gains * evidence.sharpness
    evidence = evidence.weighed(single.float())  # the other reports' gains must not set the scale
    missed = (
        evidence.cqi_misfit(gains)[0].square()
        / (1 / evidence.cqi_weight + tuning.MEAN_SPREAD**2)
        / 2
    )
    faint = evidence.expected.exp() * record.pilots.shape[2:].numel() < tuning.FAINT_GAIN
    return ((lost + missed) * single * torch.where(faint, tuning.FAINT_WEIGHT, 1.0)).sum((1, 2))


def fits_no_fixed_channel(misfit: Tensor, evidence: Evidence, rank: int | None) -> Tensor:
    reports = _judged(evidence).sum(1)
    noise = tuning.NOISE_MISFIT * evidence.blur / (1 - evidence.blur).square()
    usual = (
        tuning.EXACT_MISFIT
        + tuning.UNKNOWN_RANK_MISFIT * (rank is None)
        + tuning.ROUNDING_MISFIT * evidence.coarseness
        + noise
    )
    return (reports >= tuning.FEWEST_REPORTS) & (misfit > usual * reports + tuning.CHANCE_MISFIT)
