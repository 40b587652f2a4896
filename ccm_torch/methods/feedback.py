"""From what a UE sent to the `Report` that a method gets."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ccm_torch.core.batch import all_finite, choose
from ccm_torch.methods.protocols import Context, Estimator, Report
from ccm_torch.nr.cqi import TOP_INDEX, CqiScale
from ccm_torch.nr.panel import MAX_RANK


@dataclass(frozen=True)
class Feedback:
    """One round as it came: the PMI in the UE's codebook mode, the CQI a gain or an index."""

    pilot: Tensor
    pmi: Tensor
    cqi: Tensor
    received: Tensor
    ri: Tensor | None = None
    max_rank: int = MAX_RANK


class Reader:
    def __init__(self, context: Context, estimator: Estimator) -> None:
        settings, device = context.settings, context.first_pilot.device
        self.scale = CqiScale(settings.cqi_table, device) if settings.cqi_table else None
        self.catalogue = context.catalogue if settings.codebook_mode == 2 else None
        self.takes_layers = getattr(estimator, "takes_higher_ranks", False)
        self.takes_top = getattr(estimator, "takes_top_index", True)

    def read(
        self, feedback: Feedback, excess: Tensor | None = None, power: Tensor | None = None
    ) -> tuple[Report, Report]:
        """The report as heard, and as the estimator gets it: without what it cannot use.

        `excess` is the designed pilot's power over the sent one's, and `power` is the sent one's
        over the first pilot's.
        """
        heard = self._heard(feedback, torch.ones_like(feedback.cqi) if excess is None else excess)
        heard, usable = replace(heard, power=power, max_rank=feedback.max_rank), heard.received
        if heard.ri is not None and not self.takes_layers:
            usable = usable & (heard.ri == 1)
        if heard.cqi_high is not None and not self.takes_top:
            usable = usable & heard.cqi_high.isfinite()
        if usable is heard.received:
            return heard, heard
        return heard, replace(heard, pmi=heard.pmi * usable, received=usable, ri=None)

    def _heard(self, feedback: Feedback, excess: Tensor) -> Report:
        cqi, finite = feedback.cqi, all_finite(feedback.pilot)
        valid = (
            (cqi >= 0) & (cqi <= TOP_INDEX) if self.scale else (cqi * excess).isfinite() & (cqi > 0)
        )
        usable = feedback.received & finite & valid
        pilot = choose(finite, feedback.pilot, feedback.pilot.new_zeros(()))
        pmi, ri = (
            feedback.pmi * usable,
            None if feedback.ri is None else feedback.ri.where(usable, 1),
        )
        if self.catalogue:
            pmi = self.catalogue.in_mode_1(torch.ones_like(pmi) if ri is None else ri, pmi)
        if self.scale is None:
            return Report(pilot, pmi, (cqi * excess).where(usable, 1.0), usable, ri)
        ends = self.scale.interval(cqi.where(usable, 0.0).long())
        low, middle, high = ((end * excess).where(usable, 1.0) for end in ends)
        return Report(pilot, pmi, middle, usable, ri, low, high, sinr=ends[1])
