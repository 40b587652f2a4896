"""The supplement's estimate of the trace bound b from a historical covariance."""

import torch
from torch import Tensor

from ccm_torch.core.linalg import abs2, eigh_descending
from ccm_torch.methods.protocols import Context, Report

RANDOM_PILOTS = 64  # L


def historical_precision(context: Context) -> Tensor | None:
    """α: the mean beam precision of the best codeword behind a random pilot, on the old C."""
    if context.historical_covariance is None:
        return None
    covariance, codebook = context.historical_covariance, context.codebook
    total = torch.zeros_like(covariance.real[:, 0, 0])
    for _ in range(RANDOM_PILOTS):
        beams = context.streams.normal(*context.first_pilot.shape[1:]) @ codebook
        gain, best = (beams.conj() * (covariance @ beams)).real.sum(1).max(1, keepdim=True)
        total += (gain / abs2(beams).sum(1).gather(1, best))[:, 0]
    return total / RANDOM_PILOTS / eigh_descending(covariance)[0][:, 0]


def historical_trace_bound(context: Context, report: Report, precision: Tensor) -> Tensor:
    """b = N_U η / (α ‖Q v_m₀‖²)."""
    beam = report.pilot @ context.codebook.T[report.pmi][..., None]
    ue_antennas = context.settings.ue_antennas or 2
    return ue_antennas * report.cqi / (precision * abs2(beam).sum((1, 2)))
