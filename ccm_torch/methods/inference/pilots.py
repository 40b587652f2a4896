"""Pilots that compare the estimate's beam with the directions that are still uncertain."""

import torch
from torch import Tensor

from ccm_torch.core.batch import choose
from ccm_torch.core.linalg import orthonormalised
from ccm_torch.methods import tuning
from ccm_torch.methods.baseline import UnbiasedBases
from ccm_torch.methods.noise import power_ratio
from ccm_torch.methods.protocols import Context, Estimate, Report

WEAKEST_SHARE = 1e-7


def whitening_floor(context: Context) -> float:
    """The share of the power under which a direction is not boosted further."""
    noise = power_ratio(context.settings.snr_db) / context.panel.size
    return WEAKEST_SHARE + context.site.pilots.noise_guard * noise


class UncertaintyPilots:
    """Port 0 carries the principal beam; the others mix the next eigenvectors, boosted.

    The PMI then tells the phases of the uncertain directions against a known reference, which
    is what improves the beam. Mixing the reference in as well wastes part of each report.
    """

    STATE = ("in_sector",)
    SETTINGS = ("site",)

    def __init__(self, context: Context) -> None:
        self.streams, self.single_row = context.streams, context.rank == 1
        self.floor = whitening_floor(context)
        drowned = power_ratio(context.settings.ceq_db) > tuning.DROWNING_ERROR
        self.in_sector = UnbiasedBases(context) if drowned else None
        # The UE's estimation error grows with the total power, which the boost would raise.
        self.boost = 1 + (self._boost(context) - 1) / (
            1 + 15 * power_ratio(context.settings.ceq_db)
        )

    def _boost(self, context: Context) -> float:
        return context.site.pilots.reference_boost

    def next_pilot(self, estimate: Estimate, report: Report) -> Tensor:
        ports = report.pilot.shape[-1]
        values, vectors = estimate.spectrum
        shares = values[:, :ports].clamp_min(0) / values.sum(1, keepdim=True)
        levels = shares + self.floor
        # At rank 1 they are only half whitened, so that the PMI's bits go to the largest doubts.
        # A second row would drown the rest that way.
        typical = levels[:, 1:].mean(1, keepdim=True) if self.single_row else levels
        scales = (levels * typical) ** -0.25
        probes = vectors[..., 1:ports] * scales[:, None, 1:]
        reference = vectors[..., :1] * (self.boost * levels[:, None, :1].rsqrt())
        mixing = orthonormalised(self.streams.normal(ports - 1, ports - 1))
        pilot = torch.cat([reference, probes @ mixing], 2)
        if self.in_sector is None:
            return pilot
        staying = self.in_sector.next_pilot(estimate, report)
        return choose(self.in_sector.answered < tuning.SECTOR_REPORTS, staying, pilot)
