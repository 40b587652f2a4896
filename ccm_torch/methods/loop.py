"""The base station's half of a round, shared by studies, logs and users' own simulators."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ccm_torch.core.batch import all_finite, choose
from ccm_torch.core.errors import InputError
from ccm_torch.core.linalg import orthonormalised, squared_norm
from ccm_torch.core.status import Status
from ccm_torch.core.streams import Streams
from ccm_torch.methods.cutting_plane.estimator import AnalyticCentre, CqiOnlyCentre
from ccm_torch.methods.feedback import Feedback, Reader
from ccm_torch.methods.holding import checked, held
from ccm_torch.methods.names import Pairing
from ccm_torch.methods.power import PowerControl
from ccm_torch.methods.protocols import Context, Estimate, Estimator, PilotDesign, Report
from ccm_torch.methods.settings import MethodSettings
from ccm_torch.methods.shared_pilots import SharedPilots
from ccm_torch.methods.site import Site, shipped_site
from ccm_torch.methods.state import export_state, hands_over_state, import_state
from ccm_torch.nr.panel import MAX_RANK, panel_for, port_layout
from ccm_torch.nr.type1 import codewords


class Loop:
    """A method running on a batch of trials. It keeps bad trials from touching the others."""

    STATE = ("designed_pilot", "power", "estimator", "design", "estimator_streams", "pilot_streams")

    def __init__(
        self,
        pairing: Pairing,
        first_pilot: Tensor,
        settings: MethodSettings,
        *,
        rank: int | None,
        first_trial: int = 0,
        historical_covariance: Tensor | None = None,
        site: Site | None = None,
    ) -> None:
        count, antennas, port_count = first_pilot.shape
        if port_count > antennas:
            raise InputError(f"a pilot cannot have {port_count} ports on {antennas} antennas")
        trials, device = range(first_trial, first_trial + count), first_pilot.device
        ports = port_layout(port_count, settings.port_layout)
        context = Context(
            first_pilot=first_pilot,
            codebook=codewords(ports).to(device),
            panel=panel_for(antennas, settings.panel),
            ports=ports,
            # A study's settings name its channels, which a method must not see.
            settings=MethodSettings(**{n: getattr(settings, n) for n in MethodSettings.options()}),
            streams=Streams(settings.seed, "estimator", trials, device),
            rank=rank,
            historical_covariance=historical_covariance,
            site=site or shipped_site(),
        )
        self.context = context
        self.estimator: Estimator = pairing.estimator(context)
        self.reader = Reader(context, self.estimator)
        pilot_streams = Streams(settings.seed, "pilots", trials, device)
        self.design: PilotDesign = pairing.design(replace(context, streams=pilot_streams))
        if settings.shared_pilots:
            self.design = SharedPilots(replace(context, streams=pilot_streams), self.design)
        self.estimator_streams, self.pilot_streams = context.streams, pilot_streams
        self.designed_pilot = first_pilot
        self.power = PowerControl(context, self.reader.scale.edges if self.reader.scale else None)
        self.estimate: Estimate | None = None

    @property
    def pilot(self) -> Tensor:
        """The pilot to send: the designed one at the power of the first, or steered below it."""
        sent = self.designed_pilot * self._excess_power().rsqrt()[:, None, None]
        if self.context.settings.shared_pilots:  # to the last digit
            users = self.context.settings.cell_users or 1
            return sent[::users].repeat_interleave(users, 0)
        return sent

    def _excess_power(self) -> Tensor:
        return (
            squared_norm(self.designed_pilot)
            / squared_norm(self.context.first_pilot)
            / self.power.share
        )

    def step(
        self,
        pmi: Tensor,
        cqi: Tensor,
        received: Tensor,
        ri: Tensor | None = None,
        max_rank: int = MAX_RANK,
    ) -> Estimate:
        """Take the answer to `pilot`, and design the next."""
        feedback = Feedback(self.designed_pilot, pmi, cqi, received, ri, max_rank)
        heard, report = self.reader.read(feedback, self._excess_power(), self.power.share)
        estimate = self._estimate(report, heard, received)
        proposed = self.design.next_pilot(estimate, report)
        proposed = checked(proposed, report.pilot, f"{type(self.design).__name__}.next_pilot")
        usable = all_finite(proposed) & (squared_norm(proposed) > 0)
        moves_on = report.received | self._predicts | self.context.settings.shared_pilots
        self.designed_pilot = choose(moves_on & usable, proposed, self.designed_pilot)
        if heard is not report and not self.context.settings.shared_pilots:
            self._vary(heard.received & ~report.received)
        if self.reader.scale is not None:
            self.power.steer(estimate, heard, self.pilot * self.power.share.rsqrt()[:, None, None])
        assert estimate.status is not None
        estimate.status.masked_fill_(report.received & ~usable, Status.FAILED.value)
        return estimate

    def absorb(self, feedback: Feedback) -> Estimate:
        """Take a recorded report as it stands."""
        heard, report = self.reader.read(feedback)
        return self._estimate(report, heard, feedback.received)

    def conclude(self, log: Sequence[Feedback]) -> Tensor:
        """Take a whole log, and give the status of each trial and round."""
        # A subclass may have changed what a round does.
        if type(self.estimator) in (AnalyticCentre, CqiOnlyCentre):
            whole = type(self.estimator)(self.context)
            assert isinstance(whole, AnalyticCentre)
            heard, reports = zip(*map(self.reader.read, log), strict=True)
            estimate, statuses = whole.conclude(reports)
            # After a failure it takes the rounds one by one to find the last good estimate.
            if not (estimate.tensors()["status"] == Status.FAILED).any():
                self.estimate = estimate
                sent, used = (
                    torch.stack([r.received for r in part], 1) for part in (heard, reports)
                )
                statuses = statuses.masked_fill(~used, Status.SKIPPED.value)
                return statuses.masked_fill(~sent, Status.NO_REPORT.value)
        return torch.stack([self.absorb(feedback).tensors()["status"] for feedback in log], 1)

    @property
    def forgets(self) -> bool:
        """Whether the state stays the same size, and is all there is to keep."""
        return self._predicts and self._hands_over_state

    def state(self) -> dict[str, Tensor]:
        """Empty if the method does not hand its state over."""
        if not self._hands_over_state:
            return {}
        latest = self.estimate.tensors() if self.estimate else {}
        if self.estimate:
            latest["values"], latest["vectors"] = self.estimate.spectrum
        return dict(export_state(self)) | {f"estimate.{name}": x for name, x in latest.items()}

    def restore(self, state: Mapping[str, Tensor]) -> None:
        import_state(self, state)
        parts = {
            name.partition(".")[2]: x for name, x in state.items() if name.startswith("estimate.")
        }
        if parts:
            spectrum = parts.pop("values"), parts.pop("vectors")
            self.estimate = Estimate(**parts).with_spectrum(*spectrum)

    @property
    def _hands_over_state(self) -> bool:
        design = self.design.own if isinstance(self.design, SharedPilots) else self.design
        return hands_over_state(self.estimator) and hands_over_state(design)

    @property
    def _predicts(self) -> bool:
        """Whether the estimate moves on in a round without a report."""
        return getattr(self.estimator, "predicts", False)

    def _estimate(self, report: Report, heard: Report, received: Tensor) -> Estimate:
        fresh = self.estimator.update(report)
        name = f"{type(self.estimator).__name__}.update"
        self.estimate = held(fresh, self.estimate, report, name, self._predicts)
        status = self.estimate.tensors()["status"]
        if heard is not report:
            status.masked_fill_(heard.received & ~report.received, Status.SKIPPED.value)
        status.masked_fill_(~received, Status.NO_REPORT.value)
        return self.estimate

    def _vary(self, skipped: Tensor) -> None:
        """The same pilot would draw the same unusable report, so its ports are mixed anew."""
        ports = self.context.ports.size
        mixed = self.designed_pilot @ orthonormalised(self.pilot_streams.normal(ports, ports))
        self.designed_pilot = choose(skipped, mixed, self.designed_pilot)
