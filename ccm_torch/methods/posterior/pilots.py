"""Pilots that compare the estimate's beam with the directions that are still uncertain."""

import torch
from torch import Tensor

from ccm_torch.core.linalg import polar_factor
from ccm_torch.methods.posterior.trust import power_ratio
from ccm_torch.methods.protocols import Context, Estimate, Report

REFERENCE_BOOST = 3.0  # amplitude of the first port over its whitened value
WEAKEST_SHARE = 1e-7
NOISE_GUARD = 30.0  # a direction is not boosted past this multiple of the noise floor


class UncertaintyPilots:
    """Port 0 carries the principal beam; the others mix the next eigenvectors, whitened.

    The PMI then tells the phases of the uncertain directions against a known reference, which
    is what improves the beam. Mixing the reference in as well wastes part of each report.
    """

    def __init__(self, context: Context) -> None:
        self.streams = context.streams
        noise = power_ratio(context.settings.snr_db) / context.panel.size
        self.floor = WEAKEST_SHARE + NOISE_GUARD * noise
        # The UE's estimation error grows with the total power, which the boost would raise.
        self.boost = 1 + (REFERENCE_BOOST - 1) / (1 + 15 * power_ratio(context.settings.ceq_db))

    def next_pilot(self, estimate: Estimate, report: Report) -> Tensor:
        ports = report.pilot.shape[-1]
        values, vectors = estimate.spectrum
        shares = values[:, :ports].clamp_min(0) / values.sum(1, keepdim=True)
        whitened = vectors[..., :ports] * (shares + self.floor).rsqrt()[:, None]
        mixing = polar_factor(self.streams.normal(ports - 1, ports - 1))
        return torch.cat([self.boost * whitened[..., :1], whitened[..., 1:] @ mixing], 2)
