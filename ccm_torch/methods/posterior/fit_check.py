"""Whether one fixed channel explains the reports.

A walker's reports, on pilots that follow the estimate, are predicted about as well as those of a
user who stands. Only together do they contradict each other.
"""

import torch
from torch import Tensor

from ccm_torch.methods import tuning
from ccm_torch.methods.inference.evidence import Evidence
from ccm_torch.methods.inference.layers import layered_merits
from ccm_torch.methods.inference.likelihood import Likelihood
from ccm_torch.methods.protocols import Context


def misfit(context: Context, likelihood: Likelihood, evidence: Evidence, rows: Tensor) -> Tensor:
    """The summed energy of the reports at Ĉ = `rows`ᴴ `rows`, over a perfect fit's."""
    record = evidence.record
    received = torch.bmm(rows.to(record.pilots.dtype), record.columns)
    gains, leads = likelihood.leads_of(received[:, :, None])
    gains = gains + evidence.floor
    lost = leads.amax(0) / gains
    strongest = received[:, : tuning.ROWS_AT_UNKNOWN_RANK].unflatten(2, (record.rounds, -1))
    for rank in range(2, record.max_rank + 1):
        own = (record.ri == rank)[:, None]
        merits, gain = layered_merits(context, rank, strongest, record.sinr)
        reported = merits.take_along_dim((record.pmi * own[:, 0])[None], 0).transpose(0, 1)
        lost, gains = (1 - reported).where(own, lost), gain[:, None].where(own, gains)
    lost = lost * evidence.sharpness
    missed = (
        evidence.cqi_misfit(gains)[0].square()
        / (1 / evidence.cqi_weight + tuning.MEAN_SPREAD**2)
        / 2
    )
    faint = evidence.expected.exp() * record.pilots.shape[2:].numel() < tuning.FAINT_GAIN
    return ((lost + missed) * torch.where(faint, tuning.FAINT_WEIGHT, 1.0)).sum((1, 2))


def fits_no_fixed_channel(
    misfit: Tensor, evidence: Evidence, rank: int | None, lead: Tensor
) -> Tensor:
    """Where the PMIs' predictions `lead` chance, a misfit may only mean that chains are stuck."""
    reports, layered = evidence.record.received.sum(1), (evidence.record.ri > 1).sum(1)
    noise = tuning.NOISE_MISFIT * evidence.blur / (1 - evidence.blur).square()
    usual = (
        tuning.EXACT_MISFIT
        + tuning.UNKNOWN_RANK_MISFIT * (rank is None)
        + tuning.ROUNDING_MISFIT * evidence.coarseness
        + noise
    )
    allowed = (
        usual * reports + tuning.CHANCE_MISFIT + layered * lead.clamp(0, tuning.LAYERED_MISFIT)
    )
    worth = reports - (1 - tuning.LAYERED_WORTH) * layered
    return (worth >= tuning.FEWEST_REPORTS) & (misfit > allowed) & (lead < tuning.CLEAR_LEAD)
