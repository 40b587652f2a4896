"""The base station's half of a round, shared by studies, logs and users' own simulators."""

from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

import torch
from torch import Tensor

from ccm_torch.core.errors import InputError
from ccm_torch.core.status import Status
from ccm_torch.core.streams import Streams
from ccm_torch.methods.history import with_mask
from ccm_torch.methods.holding import held
from ccm_torch.methods.names import Pairing
from ccm_torch.methods.protocols import Abilities, Context, Estimate, Estimator
from ccm_torch.methods.reader import Reader, Reading, Transmission
from ccm_torch.methods.settings import MethodSettings
from ccm_torch.methods.site import Site
from ccm_torch.methods.state import export_state, hands_over_state, import_state
from ccm_torch.methods.transmitter import Transmitter
from ccm_torch.nr.feedback import Feedback
from ccm_torch.nr.panel import panel_for, port_layout
from ccm_torch.nr.type1 import codewords


class Loop:
    """A method running on a batch of trials. It keeps bad trials from touching the others."""

    STATE = ("transmitter", "estimator", "estimator_streams")

    def __init__(
        self,
        pairing: Pairing,
        first_pilot: Tensor,
        settings: MethodSettings,
        *,
        rank: int | None,
        first_trial: int = 0,
        history: Tensor | None = None,
        site: Site | None = None,
    ) -> None:
        """`history` is zero for a trial that has none."""
        count, antennas, port_count = first_pilot.shape
        if port_count > antennas:
            raise InputError(f"a pilot cannot have {port_count} ports on {antennas} antennas")
        trials, device = range(first_trial, first_trial + count), first_pilot.device
        self.estimator_streams, pilot_streams, mixing = (
            Streams(settings.seed, purpose, trials, device)
            for purpose in ("estimator", "pilots", "mixing")
        )
        ports = port_layout(port_count, settings.port_layout)
        history, has_history = with_mask(history)
        self.context = Context(
            first_pilot=first_pilot,
            codebook=codewords(ports).to(device),
            panel=panel_for(antennas, settings.panel),
            ports=ports,
            # A study's settings name its channels, which a method must not see.
            settings=MethodSettings(**{n: getattr(settings, n) for n in MethodSettings.options()}),
            streams=self.estimator_streams,
            rank=rank,
            historical_covariance=history,
            site=site or Site(),
            has_history=has_history,
        )
        self.pairing = pairing
        self.estimator: Estimator = pairing.estimator(self.context)
        self.abilities = Abilities.of(self.estimator)
        self.reader = Reader(self.context, self.abilities)
        for_pilots = replace(self.context, streams=pilot_streams)
        self.transmitter = Transmitter(for_pilots, pairing.design(for_pilots), mixing)
        self.estimate: Estimate | None = None

    @property
    def pilot(self) -> Tensor:
        """The pilot to send now."""
        return self.transmitter.pilot

    def step(self, feedback: Feedback, **sent: Tensor) -> Estimate:
        """A round of Algorithm 1: read the report, estimate, and design the next pilot."""
        with self._without_autograd():
            reading = self.reader.read(feedback, self.transmitter.answered)
            estimate = self._estimate(reading)
            failed = self.transmitter.advance(estimate, reading, self.abilities.predicts, sent)
            estimate.tensors()["status"].masked_fill_(failed, Status.FAILED.value)
        return estimate

    def replay(self, pilots: Tensor, log: Feedback) -> Tensor:
        """Take a whole log, each report with its own pilot. Gives each status."""
        readings: Iterable[Reading] = (
            self.reader.read(feedback, Transmission.as_logged(pilot, self.context))
            for pilot, feedback in zip(pilots.unbind(1), log.rounds(), strict=True)
        )
        if estimate_log := self.pairing.estimate_log:
            readings = list(readings)
            if whole := estimate_log(self.context, [one.report for one in readings]):
                self.estimate, statuses = whole
                return torch.stack([*map(Reading.marked, readings, statuses.unbind(1))], 1)
        with self._without_autograd():
            return torch.stack([self._estimate(one).tensors()["status"] for one in readings], 1)

    def _without_autograd(self) -> AbstractContextManager[object]:
        """It makes each small operation cheaper, but a user's class may need gradients."""
        return torch.inference_mode() if self.pairing.is_ours else nullcontext()

    def _estimate(self, reading: Reading) -> Estimate:
        fresh, name = self.estimator.update(reading.report), type(self.estimator).__name__
        predicts, subbands = self.abilities.predicts, self.context.settings.subbands
        self.estimate = held(fresh, self.estimate, reading, name, predicts, subbands)
        return self.estimate

    @property
    def hands_over_state(self) -> bool:
        return hands_over_state(self.estimator) and hands_over_state(self.transmitter.own_design)

    def state(self) -> dict[str, Tensor]:
        """Empty if the method does not hand its state over."""
        if not self.hands_over_state:
            return {}
        latest = self.estimate.tensors() if self.estimate else {}
        if self.estimate:
            latest["values"], latest["vectors"] = self.estimate.spectrum
            if self.estimate.subband_covariance is not None:
                latest["subband_values"], latest["subband_vectors"] = self.estimate.subband_spectrum
        return dict(export_state(self)) | {f"estimate.{name}": x for name, x in latest.items()}

    def restore(self, state: Mapping[str, Tensor]) -> None:
        import_state(self, state)
        parts = {
            name.partition(".")[2]: x for name, x in state.items() if name.startswith("estimate.")
        }
        if parts:
            spectrum = parts.pop("values"), parts.pop("vectors")
            each = [parts.pop(x) for x in ("subband_values", "subband_vectors") if x in parts]
            self.estimate = Estimate(**parts, diagnostics={}).with_spectrum(*spectrum)
            if each:
                self.estimate.with_subband_spectrum(*each)
