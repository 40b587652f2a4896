"""One method on one source of channels, with everything that playing it takes."""

from dataclasses import dataclass

from ccm_torch.channels.sources import Source
from ccm_torch.methods.names import Pairing
from ccm_torch.nr.panel import Panel, port_layout
from ccm_torch.simulation.settings import TrialSettings


@dataclass(frozen=True)
class Scenario:
    method: str
    pairing: Pairing | None  # None for a benchmark
    settings: TrialSettings  # with the panel and the UE's antennas filled in
    source: Source
    rank: int | None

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
        solver = 16 * (12 * settings.ports * antennas + 12 * codewords)
        sampler = 4 * settings.chains * (2 * codewords + 24 * (self.rank or 4) * settings.ports)
        square = 16 * (40 * antennas**2 + 4 * (settings.rounds + 160) ** 2)
        return settings.rounds * max(solver, sampler) + square
