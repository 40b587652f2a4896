"""One method on one source of channels, with everything that playing it takes."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ccm_torch.channels.sources import ModelSource, Source
from ccm_torch.core.linalg import squared_norm
from ccm_torch.methods.cutting_plane.estimator import AnalyticCentre
from ccm_torch.methods.history import converted
from ccm_torch.methods.names import Pairing
from ccm_torch.methods.posterior.estimator import PosteriorMean
from ccm_torch.methods.site import Site
from ccm_torch.methods.tracker.estimator import WINDOW, Tracker
from ccm_torch.nr.panel import Panel, port_layout
from ccm_torch.simulation.settings import DEFAULT_ROUNDS, TrialSettings


@dataclass(frozen=True)
class Scenario:
    method: str
    pairing: Pairing | None  # None for a benchmark
    settings: TrialSettings  # with the panel and the UE's antennas filled in
    source: Source
    rank: int | None
    history: Tensor | None = None  # a covariance per trial, from `first_trial` on
    site: Site | None = None
    first_trial: int = 0

    def only(self, trials: range) -> Self:
        """Cut down to what a worker needs for `trials`."""
        source, history = self.source.only(trials), self._given_history(trials)
        return replace(self, source=source, history=history, first_trial=trials.start)

    def historical_covariance(self, trials: range) -> Tensor | None:
        """The centre takes its b from any history that it gets, so it gets one only for that."""
        assert self.pairing is not None
        estimator, given = self.pairing.estimator, self.downlink_history(trials)
        if self.settings.normalisation != "historical" or self.settings.trace_bound is not None:
            return None if issubclass(estimator, AnalyticCentre) else given
        if given is not None or issubclass(estimator, PosteriorMean | Tracker):
            return given
        factors = self.source.neighbours(trials).to(torch.complex128)
        return factors.mH @ factors / squared_norm(factors)[:, None, None]

    def downlink_history(self, trials: range) -> Tensor | None:
        history, carrier = self._given_history(trials), self.settings.history_carrier_ghz
        if carrier is None:
            return history
        if history is None:
            assert isinstance(self.source, ModelSource)
            history = self.source.history(trials, carrier * 1e9)
        return converted(history, self.panel, carrier / self.settings.carrier_ghz)

    @property
    def has_handsets(self) -> bool:
        settings = self.settings
        return (
            bool(settings.cqi_table) or (settings.max_rank or 1) > 1 or settings.codebook_mode == 2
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
        return self.settings.benchmark_every or (1 if self.source.moves else self.rounds)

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
        rounds = 4 * WINDOW if self.method == "tracker" else self.rounds
        solver = 16 * (12 * settings.ports * antennas + 12 * codewords)
        sampler = 4 * settings.chains * (2 * codewords + 24 * (self.rank or 4) * settings.ports)
        square = 16 * (40 * antennas**2 + 4 * (rounds + 160) ** 2)
        return rounds * max(solver, sampler) + square
