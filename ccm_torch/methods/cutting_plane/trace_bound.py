"""The supplement's estimate of the trace bound b from a historical covariance."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ccm_torch.core.linalg import abs2, eigh_descending, polar_factor
from ccm_torch.methods.protocols import Context, Report
from ccm_torch.nr.sectors import best_sector, sector_pilots

RANDOM_PILOTS = 64  # L
TYPICAL_PRECISION = 0.6  # of a Type I beam behind a sector pilot; b need be right only roughly


def historical_precision(context: Context) -> Tensor | None:
    """α: the mean beam precision of the best codeword behind a random pilot, on the old C.

    It stands in for the precision of the first report, so the pilots are drawn within the old C's
    best sector. Drawn over all antennas, they make α several times too small.
    """
    if context.historical_covariance is None:
        return None
    covariance, codebook = context.historical_covariance, context.codebook
    values, vectors = eigh_descending(covariance)
    root = values.clamp_min(0).sqrt()[..., None] * vectors.mH
    sector = best_sector(root, sector_pilots(context.panel, context.ports).to(root.device))
    total = torch.zeros_like(covariance.real[:, 0, 0])
    for _ in range(RANDOM_PILOTS):
        beams = (
            sector @ polar_factor(context.streams.normal(len(codebook), len(codebook))) @ codebook
        )
        total += abs2(root @ beams).sum(1).amax(1)
    return total / RANDOM_PILOTS / values[:, 0]


def trace_bound(context: Context, reports: Sequence[Report], precision: Tensor | None) -> Tensor:
    """b: from the first report and a history's `precision`, or else as given, or else 1.

    CQI indices have no known unit, so they take the same rule on the strongest report.
    """
    settings, cqi = context.settings, reports[0].cqi
    bound = torch.full_like(cqi, settings.trace_bound or 1.0)
    if settings.cqi_table and not settings.trace_bound:
        bounds = [_implied(context, one, TYPICAL_PRECISION) * one.received for one in reports]
        highest = torch.stack(bounds).nan_to_num(0).amax(0)
        bound = highest.where(highest > 0, 1.0)
    if precision is not None and context.has_history is not None:
        for one in reversed(reports):
            bound = _implied(context, one, precision).where(
                one.received & context.has_history, bound
            )
    return bound


def _implied(context: Context, report: Report, precision: Tensor | float) -> Tensor:
    """b = N_U η / (α ‖Q v_m₀‖²)."""
    beam = report.pilot @ context.codebook.T[report.pmi][..., None]
    ue_antennas = context.settings.ue_antennas or 2
    return ue_antennas * report.cqi / (precision * abs2(beam).sum((1, 2)))
