"""One method on one source of channels, with everything that playing it takes."""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

from ccm_torch.channels.sources import ModelSource, Source
from ccm_torch.channels.tr38901 import Link
from ccm_torch.core.batch import choose
from ccm_torch.core.linalg import squared_norm
from ccm_torch.core.spool import Part, Spool
from ccm_torch.methods.history import converted
from ccm_torch.methods.names import BENCHMARKS, Pairing, resolve_method
from ccm_torch.methods.protocols import Abilities
from ccm_torch.methods.settings import MODEL_CARRIER_GHZ, HistorySettings, ReportSettings
from ccm_torch.methods.site import Site
from ccm_torch.nr.panel import Panel, port_layout
from ccm_torch.nr.resources import USUAL_PERIOD_MS
from ccm_torch.simulation.settings import DEFAULT_ROUNDS, TrialSettings
from ccm_torch.simulation.truth import Track

# Of a UE. They reach the benchmarks only in the throughput.
_FLAWS = (
    "snr_db",
    "ceq_db",
    "cqi_step_db",
    "cqi_table",
    "cqi_offset_db",
    "ue_averaging",
    "cqi_jitter_db",
)


def settings_read(method: str, settings: TrialSettings) -> set[str]:
    """Of those that matter only to some methods."""
    if method in BENCHMARKS:
        measures = settings.throughput and method != "perfect"
        return {*BENCHMARKS[method], *_FLAWS * measures}
    pairing = resolve_method(method)
    read = {"ports", "cqi_offset_db", "cqi_jitter_db", "save_estimates", "save_log"}
    if pairing.history_use in ("any", "prior") or _bounds_by_history(pairing, settings):
        read |= HistorySettings.options().keys()
    if settings.changed().keys() & ReportSettings.options():
        read.add("normalisation")  # it scales the channel, which a real UE notices
    return read | pairing.settings_read(unknown=["normalisation"])


def _bounds_by_history(pairing: Pairing | None, settings: TrialSettings) -> bool:
    wanted = settings.normalisation == "historical" and settings.trace_bound is None
    return wanted and pairing is not None and pairing.history_use in ("any", "trace_bound")


@dataclass(frozen=True)
class Scenario:
    method: str
    pairing: Pairing | None  # None for a benchmark
    settings: TrialSettings  # with the panel and the UE's antennas filled in
    source: Source
    rank: int | None
    history: Tensor | None = None  # a covariance per trial, from `first_trial` on
    site: Site | None = None
    period_ms: float = USUAL_PERIOD_MS
    first_trial: int = 0
    untold: tuple[str, ...] = ()  # settings of the UE that the method gets at their defaults
    spool: Spool = field(default=Spool(), compare=False)

    def only(self, trials: range, spool: Spool) -> Self:
        """Cut down to what a worker needs for `trials`. It looks for their `parts` in `spool`."""
        source, history = self.source.only(trials), self._given_history(trials)
        return replace(self, source=source, history=history, first_trial=trials.start, spool=spool)

    def parts(self, trials: range) -> list[Part]:
        """All that playing those trials draws from a channel model."""
        parts = self.source.snapshot_parts(trials, self.rounds + 1)
        carrier = self.settings.history_carrier_ghz
        if carrier and self.history is None and self._reads_history:
            parts += self._model.history_parts(trials, carrier * 1e9)
        if _bounds_by_history(self.pairing, self.settings):
            parts += self._model.neighbour_parts(trials)
        return parts

    @property
    def abilities(self) -> Abilities:
        return Abilities.of(self.pairing and self.pairing.estimator)

    @property
    def reported_subbands(self) -> int | None:
        """None where the reports, or a benchmark's beams, are for the whole band."""
        if self.method == "etype2":
            return self.settings.subbands
        able = self.abilities.takes_subbands or self.method in ("type1", "perfect")
        return self.settings.reported_subbands if able else None

    @property
    def told_settings(self) -> TrialSettings:
        """With the trace bound that the normalisation implies."""
        defaults = {name: getattr(TrialSettings, name) for name in self.untold}
        settings = replace(self.settings, **defaults) if defaults else self.settings
        if settings.normalisation != "frobenius" or settings.trace_bound or settings.cqi_table:
            return settings
        # The paper's b = N_U needs rank C ≤ N_U; √N_A bounds the trace at any rank.
        return replace(settings, trace_bound=self.rank or math.sqrt(self.panel.size))

    def track(self, trials: range, device: torch.device) -> Track:
        source = self._model if isinstance(self.source, ModelSource) else self.source
        return Track(source, trials, self.rounds, device, self.settings.subbands)

    def historical_covariance(self, trials: range) -> Tensor | None:
        """What the method gets. It never holds a channel of the study."""
        history = self.downlink_history(trials) if self._reads_history else None
        if not _bounds_by_history(self.pairing, self.settings):
            return history
        factors = self._model.neighbours(trials)
        drawn = factors.mH @ factors / squared_norm(factors)[:, None, None]
        return drawn if history is None else choose(history.flatten(1).any(1), history, drawn)

    @property
    def _reads_history(self) -> bool:
        return "history" in settings_read(self.method, self.settings)

    @property
    def _model(self) -> ModelSource:
        """The study's own, or beside a file the default one."""
        if isinstance(self.source, ModelSource):
            return replace(self.source, spool=self.spool)
        ue_antennas, carrier_hz = self.settings.ue_antennas or 2, MODEL_CARRIER_GHZ * 1e9
        link = Link("uma", self.panel, ue_antennas, carrier_hz, 0, 0)
        return ModelSource(link, self.settings.seed, spool=self.spool)

    def downlink_history(self, trials: range) -> Tensor | None:
        history, carrier = self._given_history(trials), self.settings.history_carrier_ghz
        if history is None and carrier is not None:
            assert isinstance(self.source, ModelSource)
            history = self._model.history(trials, carrier * 1e9)
        return (
            None if history is None else converted(history, self.panel, self.settings.carrier_ratio)
        )

    def _given_history(self, trials: range) -> Tensor | None:
        if self.history is None:
            return None
        return self.history[
            trials.start - self.first_trial : trials.stop - self.first_trial
        ].clone()

    @property
    def report_every(self) -> int:
        """Rounds from one report to the next. On a fixed channel a benchmark needs only one."""
        if self.pairing or self.method == "perfect":
            return 1
        if self.method == "uplink":
            return self.rounds
        periodic = self.source.moves or self.settings.throughput
        return self.settings.benchmark_every or (1 if periodic else self.rounds)

    @property
    def delay(self) -> int:
        """The uplink's history waits for no report."""
        return 0 if self.method == "uplink" else self.settings.delay

    @property
    def max_layers(self) -> int:
        return min(self.settings.max_layers, self.settings.ue_antennas or 1, self.panel.size)

    @property
    def rounds(self) -> int:
        return self.settings.rounds or DEFAULT_ROUNDS

    @property
    def panel(self) -> Panel:
        assert self.settings.panel is not None
        return Panel.parse(self.settings.panel)

    @property
    def ports(self) -> Panel:
        return port_layout(self.settings.ports, self.settings.port_layout)

    @property
    def bytes_per_trial(self) -> int:
        """A generous estimate of the working memory of any built-in estimator."""
        settings, antennas, codewords = self.settings, self.panel.size, 32 * self.ports.size
        rounds = 4 * (self.abilities.window_rounds or 0) or self.rounds
        solver = 16 * (12 * settings.ports * antennas + 12 * codewords)
        sampler = 4 * settings.chains * (2 * codewords + 24 * (self.rank or 4) * settings.ports)
        square = 16 * (40 * antennas**2 + 4 * (rounds + 160) ** 2)
        # Some twenty matrices per hypothesis and subband, over the antennas or the beams compared.
        side = max(antennas, 4 * (self.abilities.window_rounds or self.rounds))
        by_subband = 3 * 20 * 8 * antennas * side * (settings.subbands or 0)
        return rounds * max(solver, sampler) + square + by_subband
