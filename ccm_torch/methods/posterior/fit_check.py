"""Whether one fixed channel explains the reports."""

import torch
from torch import Tensor

from ccm_torch.methods.inference.evidence import Evidence
from ccm_torch.methods.inference.likelihood import Likelihood

# Over a random beam's gain. The paper's pilots probe nulls far deeper than this, which the mean of
# a few samples fills in.
FAINTEST_GAIN = 0.25
FEWEST_REPORTS = 12  # any channel can be bent to fewer
# The misfit per report that a fixed channel stays under, with a margin: for exact reports, and
# what an unknown rank, rounding and noise each add.
EXACT, UNKNOWN_RANK, ROUNDING, NOISE = 0.3, 0.1, 0.3, 0.7
CHANCE = 6.0  # on the sum; early on, when the chains are still finding their way, most of it


def _judged(evidence: Evidence) -> Tensor:
    record = evidence.record
    gains = evidence.expected[:, 0].exp() * record.pilots.shape[2:].numel()
    return record.received & (record.ri == 1) & (gains > FAINTEST_GAIN)


def misfit(likelihood: Likelihood, evidence: Evidence, rows: Tensor) -> Tensor:
    """The summed energy of the reports of rank 1 at Ĉ = `rows`ᴴ `rows`, over a perfect fit's."""
    record = evidence.record
    gains, leads = likelihood.leads_of(
        torch.bmm(rows.to(record.pilots.dtype), record.columns)[:, :, None]
    )
    gains, single = gains + evidence.floor, _judged(evidence)[:, None]
    lost = leads.amax(0) / gains * evidence.sharpness
    evidence = evidence.weighed(single.float())  # the other reports' gains must not set the scale
    missed = evidence.cqi_misfit(gains)[0].square() * evidence.cqi_weight / 2
    return ((lost + missed) * single).sum((1, 2))


def fits_no_fixed_channel(misfit: Tensor, evidence: Evidence, rank: int | None) -> Tensor:
    reports = _judged(evidence).sum(1)
    noise = NOISE * evidence.blur / (1 - evidence.blur).square()
    usual = EXACT + UNKNOWN_RANK * (rank is None) + ROUNDING * evidence.coarseness + noise
    return (reports >= FEWEST_REPORTS) & (misfit > usual * reports + CHANCE)
