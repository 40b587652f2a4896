"""What the base station sends: which pilot, at which power, and to whom."""

from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from ccm_torch.core.batch import all_finite, choose
from ccm_torch.core.linalg import orthonormalised, squared_norm, trace
from ccm_torch.core.streams import Streams
from ccm_torch.methods.holding import checked
from ccm_torch.methods.noise import power_ratio
from ccm_torch.methods.pilot_limits import within_limit
from ccm_torch.methods.protocols import Context, Estimate, PilotDesign, Report
from ccm_torch.methods.reader import Reading, Transmission
from ccm_torch.methods.shared_pilots import SharedPilots
from ccm_torch.nr.cqi import CqiScale
from ccm_torch.nr.type1 import codeword_gains

WEAKEST = 1e-8
HEADROOM = 10**0.7  # aimed for, under the top of the CQI table
TOP_EXCESS = 3.0  # a CQI at the top may be far over it
RANK_ONE_SINRS = (1.0, 2.5)  # the least that is aimed for, and the most after a higher rank
BACKING_OFF = 0.7  # towards those, as a report of rank 1 says far more than one of a higher rank
NOISE_MARGIN = 100.0  # the gain over the noise floor's at which backing off stops

Sent = Mapping[str, Tensor]  # in a replay: the "pilot" that went out next, and its "power"


class Transmitter:
    """Pilots go out at the power of the first, or below it to keep a CQI index off the top."""

    STATE: tuple[str, ...] = (
        "designed",
        "power",
        "wanted",
        "target_sinr",
        "design",
        "streams",
        "mixing",
    )
    STATE += ("in_flight", "powers_in_flight")

    def __init__(self, context: Context, design: PilotDesign, mixing: Streams) -> None:
        settings, self.context = context.settings, context
        self.design = SharedPilots(context, design) if settings.shared_pilots else design
        self.own_design, self.streams, self.mixing = design, context.streams, mixing
        self.audience = settings.users_per_pilot
        self.designed = within_limit(context.first_pilot, settings.pilot_limit)
        self.power = self.target_sinr = torch.ones_like(context.first_pilot.real[:, 0, 0])
        self.wanted = self.power  # by each user; a shared pilot gets the least
        self.in_flight = self.powers_in_flight = None  # the oldest first
        if settings.delay:
            self.in_flight = torch.stack([self.designed] * settings.delay, 1)
            self.powers_in_flight = torch.stack([self.power] * settings.delay, 1)
        if settings.cqi_table:
            top = CqiScale(settings.cqi_table, self.power.device).edges[-2]
            self.target_sinr = self.highest_sinr = self.power * top / HEADROOM

    @property
    def transmission(self) -> Transmission:
        return Transmission.at_power(self.designed, self.power, self.context.first_pilot)

    @property
    def answered(self) -> Transmission:
        """The one whose report comes in this round."""
        if self.in_flight is None or self.powers_in_flight is None:
            return self.transmission
        oldest = self.in_flight[:, 0], self.powers_in_flight[:, 0]
        return Transmission.at_power(*oldest, self.context.first_pilot)

    @property
    def pilot(self) -> Tensor:
        """As sent. Those who share it get the same to the last digit."""
        sent = self.designed * self.transmission.excess.rsqrt()[:, None, None]
        return sent[:: self.audience].repeat_interleave(self.audience, 0)

    def replace_pilot(self, sent: Tensor) -> None:
        """By what really went out. Its method gets that at the scale of its own design."""
        power = squared_norm(sent)
        self.designed = sent * (squared_norm(self.designed) / power).sqrt()[:, None, None]
        self.power = power / squared_norm(self.context.first_pilot)

    def advance(self, estimate: Estimate, reading: Reading, predicts: bool, sent: Sent) -> Tensor:
        """Choose the next pilot and its power. Per trial, whether the design failed."""
        report, ports = reading.report, self.context.ports.size
        repeats = reading.skipped
        if self.in_flight is not None and self.powers_in_flight is not None:
            self.in_flight = _shifted(self.in_flight, self.designed)
            self.powers_in_flight = _shifted(self.powers_in_flight, self.power)
            repeats = repeats | (reading.lost & (not predicts))
        proposed = self.design.next_pilot(estimate, replace(report, in_flight=self.in_flight))
        proposed = checked(proposed, report.pilot, f"{type(self.design).__name__}.next_pilot")
        usable = all_finite(proposed) & (squared_norm(proposed) > 0)
        if self.context.settings.shared_pilots:
            self.designed = choose(usable, proposed, self.designed)
        else:
            kept = choose((report.received | predicts) & usable, proposed, self.designed)
            # The same pilot would draw a report that is unusable, or on its way. So it is mixed.
            mixed = kept @ orthonormalised(self.mixing.normal(ports, ports))
            self.designed = choose(repeats, mixed, kept)
        limited = within_limit(self.designed, self.context.settings.pilot_limit)
        self.designed = sent.get("pilot", limited)
        if self.context.settings.cqi_table:
            self._steer(estimate, reading.heard)
        least = self.wanted.view(-1, self.audience).amin(1).repeat_interleave(self.audience)
        self.power = sent.get("power", least)
        return report.received & ~usable

    def _steer(self, estimate: Estimate, report: Report) -> None:
        """The estimate's gains behind the two pilots carry the last CQI over to the next.

        So neither the estimate's scale nor the UE's offset matters.
        """
        if report.ri is not None:
            lower = (BACKING_OFF * self.target_sinr).clamp(*RANK_ONE_SINRS)
            self.target_sinr = lower.where(report.ri > 1, self.target_sinr)
        pilot = self.pilot * self.power.rsqrt()[:, None, None]
        new, old = (
            codeword_gains(estimate.covariance, one, self.context.codebook).amax(1)
            for one in (pilot, report.pilot)
        )
        change = new / old
        unknown = squared_norm(pilot) / squared_norm(report.pilot)
        expected = report.cqi * change.where(change > 0, unknown)
        expected = expected * torch.where(report.cqi_interval[1].isinf(), TOP_EXCESS, 1.0)
        # Backing off for a lower rank must not drown the pilot in the noise floor.
        noise = power_ratio(self.context.settings.snr_db) / self.context.panel.size
        audible = (NOISE_MARGIN * noise * trace(estimate.covariance) / new).nan_to_num(0, 0)
        power = audible.clamp(self.target_sinr / expected, self.highest_sinr / expected)
        # A UE that averages would go on hearing the louder pilots before.
        slowest = self.context.settings.ue_averaging**0.5 * self.wanted
        power = power.maximum(slowest).clamp(WEAKEST, 1.0)
        self.wanted = power.where(report.received & (power > 0), self.wanted)


def _shifted(queue: Tensor, newest: Tensor) -> Tensor:
    return torch.cat([queue[:, 1:], newest[:, None]], 1)
