"""From what a UE sent to the `Report` that a method gets."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ccm_torch.core.batch import all_finite, choose
from ccm_torch.core.linalg import squared_norm
from ccm_torch.core.status import Status
from ccm_torch.methods.protocols import Abilities, Context, Report
from ccm_torch.nr.cqi import TOP_INDEX, CqiScale
from ccm_torch.nr.feedback import UNREAD, Feedback
from ccm_torch.nr.subbands import BELOW


@dataclass(frozen=True)
class Transmission:
    """One round's pilot. A method designs it at any scale, and it is sent at a set power."""

    pilot: Tensor  # as designed
    power: Tensor  # as sent, over the first pilot's
    excess: Tensor  # the designed pilot's power over the sent one's

    @classmethod
    def at_power(cls, pilot: Tensor, power: Tensor, first_pilot: Tensor) -> Self:
        return cls(pilot, power, squared_norm(pilot) / squared_norm(first_pilot) / power)

    @classmethod
    def as_logged(cls, pilot: Tensor, context: Context) -> Self:
        """Gains may be logged with their pilot at any scale; an index or an average, as sent."""
        power = squared_norm(pilot) / squared_norm(context.first_pilot)
        ones, settings = torch.ones_like(power), context.settings
        as_sent = settings.cqi_table or settings.ue_averaging
        return cls(pilot, power.where(power > 0, 1.0) if as_sent else ones, ones)


@dataclass(frozen=True)
class Reading:
    """A round's reports, as they were heard and as the estimator gets them."""

    heard: Report
    report: Report  # without those that the estimator cannot use
    lost: Tensor

    @property
    def skipped(self) -> Tensor:
        return self.heard.received & ~self.report.received

    def marked(self, status: Tensor) -> Tensor:
        status = status.masked_fill(self.skipped, Status.SKIPPED.value)
        return status.masked_fill_(self.lost, Status.NO_REPORT.value)


class Reader:
    def __init__(self, context: Context, abilities: Abilities) -> None:
        settings, device = context.settings, context.first_pilot.device
        self.scale = CqiScale(settings.cqi_table, device) if settings.cqi_table else None
        self.catalogue = context.catalogue if settings.codebook_mode == 2 else None
        self.abilities = abilities

    def read(self, feedback: Feedback, sent: Transmission) -> Reading:
        heard = replace(self._heard(feedback, sent), power=sent.power, max_rank=feedback.max_rank)
        if feedback.subband_pmi is not None:
            heard = self._with_subbands(heard, feedback, sent.excess[:, None])
        usable = heard.received & self._has_usable_rank(feedback)
        ri = heard.ri if self._takes_layers(feedback) else None
        if heard.cqi_high is not None and not self.abilities.takes_top_index:
            usable = usable & heard.cqi_high.isfinite()
        report = replace(heard, pmi=heard.pmi * usable, received=usable, ri=ri)
        return Reading(heard, report, ~feedback.received)

    def _takes_layers(self, feedback: Feedback) -> bool:
        if feedback.subband_pmi is None:
            return self.abilities.takes_higher_ranks
        return self.abilities.takes_subband_ranks

    def _has_usable_rank(self, feedback: Feedback) -> Tensor:
        usable = (feedback.ranks == 1) | self._takes_layers(feedback)
        each = feedback.subband_pmi
        return usable if each is None else usable & (each[:, 0] != UNREAD)

    def _heard(self, feedback: Feedback, sent: Transmission) -> Report:
        cqi, excess, finite = feedback.cqi, sent.excess, all_finite(sent.pilot)
        valid = (
            (cqi >= 0) & (cqi <= TOP_INDEX) if self.scale else (cqi * excess).isfinite() & (cqi > 0)
        )
        usable = feedback.received & finite & valid
        pilot, pmi = choose(finite, sent.pilot, sent.pilot.new_zeros(())), feedback.pmi * usable
        ri = None if feedback.ri is None else feedback.ri.where(usable, 1)
        if self.catalogue:
            pmi = self.catalogue.in_mode_1(torch.ones_like(pmi) if ri is None else ri, pmi)
        if self.scale is None:
            return Report(pilot, pmi, (cqi * excess).where(usable, 1.0), usable, ri)
        ends = self.scale.interval(cqi.where(usable, 0.0).long())
        low, middle, high = ((end * excess).where(usable, 1.0) for end in ends)
        return Report(pilot, pmi, middle, usable, ri, low, high, sinr=ends[1])

    def _with_subbands(self, report: Report, feedback: Feedback, excess: Tensor) -> Report:
        """A subband without a CQI of its own gets the wideband one, open at both ends."""
        assert feedback.subband_pmi is not None and feedback.subband_cqi is not None
        ranks = feedback.ranks[:, None]
        usable = (report.received & self._has_usable_rank(feedback))[:, None]
        pmi, given = feedback.subband_pmi * usable, feedback.subband_cqi
        if self.catalogue:
            pmi = self.catalogue.in_mode_1(ranks.where(usable, 1), pmi)
        known = usable & (given >= 0)
        low = middle = high = given
        if self.scale:
            offsets = given.where(known, 0.0).masked_fill(given == BELOW, -1)
            index = (feedback.cqi[:, None].where(known, 0.0) + offsets).clamp(0, TOP_INDEX)
            low, middle, high = self.scale.interval(index.long())
            low, high = low * (offsets >= 0), high.masked_fill(offsets == 2, torch.inf)
        return replace(
            report,
            subband_pmi=pmi,
            subband_cqi=(middle * excess).where(known, report.cqi[:, None]),
            subband_cqi_low=(low * excess).where(known, 0.0),
            subband_cqi_high=(high * excess).where(known, torch.inf),
        )
