"""What a base station warns of: input that can be right as it stands, but seldom is."""

from collections.abc import Iterator

import numpy as np
from torch import Tensor

from ccm_torch.core.errors import InputError
from ccm_torch.core.linalg import squared_norm
from ccm_torch.core.status import Status
from ccm_torch.files.containers.arrays import Array
from ccm_torch.methods.settings import MethodSettings
from ccm_torch.nr.cqi import TOP_INDEX
from ccm_torch.nr.panel import Panel, panel_for, port_layout
from ccm_torch.nr.sectors import sector_pilots

PAPERS_ANTENNAS = 32
FEWEST_TELLING_CQIS = 3


def panel_cautions(pilot: Tensor, settings: MethodSettings, flag: str) -> Iterator[str]:
    """`pilot` is (antennas, ports). Nothing but a sector pilot tells its panel."""
    antennas, ports = pilot.shape
    assumed, half = panel_for(antennas, settings.panel), antennas // 2
    layout = port_layout(ports, settings.port_layout)
    panels = [Panel(half // rows, rows) for rows in range(1, half + 1) if half % rows == 0]
    fitting = [panel for panel in panels if _is_sector(pilot.cpu(), panel, layout)]
    if fitting and assumed not in fitting:
        yield (
            f"the first pilot is a sector of a {fitting[0]} panel, "
            f"but {assumed} is assumed; set {flag}"
        )
    elif not (settings.panel or antennas == PAPERS_ANTENNAS or half <= 2 or fitting == [assumed]):
        yield f"{antennas} antennas are taken for a dual-polarised {assumed} panel; set {flag}"


def _is_sector(pilot: Tensor, panel: Panel, ports: Panel) -> bool:
    try:
        sectors = sector_pilots(panel, ports)
    except InputError:
        return False
    return bool(squared_norm(sectors.mH @ pilot).max() > 0.999 * squared_norm(pilot))


def look_like_indices(cqi: Array) -> bool:
    return len(cqi) >= FEWEST_TELLING_CQIS and bool(np.isin(cqi, range(TOP_INDEX + 1)).all())


def status_cautions(statuses: Array, settings: MethodSettings) -> Iterator[str]:
    if (statuses == Status.MOVED).any():
        yield "the reports say that a channel has moved, which only the method 'tracker' follows"
    if (statuses == Status.RELAXED).any() and not settings.declares_noise:
        yield (
            "the reports contradict each other: "
            "they are noisy, trace_bound is too low, or a channel has moved"
        )
    if count := int((statuses == Status.SKIPPED).sum()):
        yield f"{count} reports were skipped: this method cannot use a higher rank or a CQI of 15"
