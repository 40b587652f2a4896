"""The base station's half of a round, shared by studies, logs and users' own simulators."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ccm_torch.core.batch import all_finite, choose, per_trial
from ccm_torch.core.errors import InputError
from ccm_torch.core.linalg import squared_norm
from ccm_torch.core.status import Status
from ccm_torch.core.streams import Streams
from ccm_torch.methods.analytic_centre import AnalyticCentre, CqiOnlyCentre
from ccm_torch.methods.names import Pairing
from ccm_torch.methods.protocols import Context, Estimate, Estimator, PilotDesign, Report
from ccm_torch.methods.settings import MethodSettings
from ccm_torch.nr.panel import panel_for, port_layout
from ccm_torch.nr.type1 import codewords


class Loop:
    """A method running on a batch of trials. It keeps bad trials from touching the others."""

    def __init__(
        self,
        pairing: Pairing,
        first_pilot: Tensor,
        settings: MethodSettings,
        *,
        rank: int | None,
        first_trial: int = 0,
        historical_covariance: Tensor | None = None,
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
        )
        self.context = context
        self.estimator: Estimator = pairing.estimator(context)
        self.design: PilotDesign = pairing.design(
            replace(context, streams=Streams(settings.seed, "pilots", trials, device))
        )
        self.designed_pilot = first_pilot
        self.estimate: Estimate | None = None

    @property
    def pilot(self) -> Tensor:
        """The pilot to send: the designed one at the power of the first."""
        return self.designed_pilot * self._excess_power().rsqrt()[:, None, None]

    def _excess_power(self) -> Tensor:
        return squared_norm(self.designed_pilot) / squared_norm(self.context.first_pilot)

    def step(self, pmi: Tensor, cqi: Tensor, received: Tensor) -> Estimate:
        """Take the answer to `pilot`, and design the next."""
        report = self._screen(self.designed_pilot, pmi, cqi * self._excess_power(), received)
        estimate = self._estimate(report, received)
        proposed = self.design.next_pilot(estimate, report)
        proposed = _checked(proposed, report.pilot, f"{type(self.design).__name__}.next_pilot")
        usable = all_finite(proposed) & (squared_norm(proposed) > 0)
        self.designed_pilot = choose(report.received & usable, proposed, self.designed_pilot)
        assert estimate.status is not None
        estimate.status.masked_fill_(report.received & ~usable, Status.FAILED.value)
        return estimate

    def absorb(self, pilot: Tensor, pmi: Tensor, cqi: Tensor, received: Tensor) -> Estimate:
        """Take a recorded report as it stands."""
        return self._estimate(self._screen(pilot, pmi, cqi, received), received)

    def conclude(self, rounds: Sequence[tuple[Tensor, Tensor, Tensor, Tensor]]) -> Tensor:
        """Take a whole log, and give the status of each trial and round."""
        estimator = self.estimator
        # A subclass may have changed what a round does.
        if type(estimator) in (AnalyticCentre, CqiOnlyCentre):
            assert isinstance(estimator, AnalyticCentre)
            reports = [self._screen(*recorded) for recorded in rounds]
            estimate, statuses = estimator.conclude(reports)
            if not (estimate.tensors()["status"] == Status.FAILED).any():
                self.estimate = estimate
                received = torch.stack([report.received for report in reports], 1)
                return statuses.masked_fill(~received, Status.NO_REPORT.value)
            self.estimator = type(estimator)(self.context)  # to find the last good estimate
        return torch.stack([self.absorb(*recorded).tensors()["status"] for recorded in rounds], 1)

    def _screen(self, pilot: Tensor, pmi: Tensor, cqi: Tensor, received: Tensor) -> Report:
        usable = received & all_finite(pilot) & cqi.isfinite() & (cqi > 0)
        pilot = choose(all_finite(pilot), pilot, pilot.new_zeros(()))
        return Report(pilot, pmi * usable, torch.where(usable, cqi, 1.0), usable)

    def _estimate(self, report: Report, received: Tensor) -> Estimate:
        name = f"{type(self.estimator).__name__}.update"
        fresh = self.estimator.update(report)
        if not isinstance(fresh, Estimate):
            raise InputError(f"{name} must return an Estimate, not {type(fresh).__name__}")
        trials, antennas, _ = report.pilot.shape
        blank = report.pilot.new_zeros(trials, antennas, antennas)
        fields = fresh.tensors() | {"covariance": _checked(fresh.covariance, blank, name)}
        status = fields.pop("status", torch.zeros_like(report.pmi))
        good = report.received & all_finite(fields["covariance"])
        earlier = self.estimate.tensors() if self.estimate else {"covariance": blank}
        held = {
            key: torch.where(per_trial(good, value), value, earlier.get(key, torch.nan))
            for key, value in fields.items()
        }
        status = status.masked_fill(~good, Status.FAILED.value)
        self.estimate = Estimate(
            **held, status=status.masked_fill(~received, Status.NO_REPORT.value)
        )
        return self.estimate


def _checked(value: object, like: Tensor, source: str) -> Tensor:
    if not isinstance(value, Tensor) or value.shape != like.shape:
        found = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
        raise InputError(f"{source} must give a tensor of shape {tuple(like.shape)}, not {found}")
    return value.detach().to(like).resolve_conj()
