"""The wide pilots from which the first round's is chosen."""

import math

import torch
from torch import Tensor

from ccm_torch.core.errors import InputError
from ccm_torch.core.linalg import squared_norm
from ccm_torch.nr.panel import Panel, port_layout
from ccm_torch.nr.type1 import dft_beams

BEAM_TO_BEAM_PHASE = 5 * math.pi / 8  # as in the pilots that the paper's authors use


def sector_pilots(panel: Panel, ports: Panel) -> Tensor:
    """Pilots with orthonormal columns that sweep the azimuth: (sectors, antennas, ports).

    A sector mixes adjacent half-shifted DFT beams into its horizontal ports. Each vertical port
    drives a group of adjacent rows, and the polarisations stay apart.
    """
    vertical = _vertical_ports(panel, ports)
    horizontal = ports.size // (2 * vertical)
    offsets = torch.arange(horizontal)
    starts = panel.columns // 2 + torch.arange(panel.columns - horizontal + 1)
    beams = dft_beams(panel.columns, 2)[:, 1::2][:, (starts[:, None] + offsets) % panel.columns]
    mixing = torch.exp(1j * BEAM_TO_BEAM_PHASE * offsets.double())[:, None]
    across = beams.transpose(0, 1) @ (mixing * dft_beams(horizontal, 1))
    groups = torch.eye(vertical).double()[torch.arange(panel.rows) * vertical // panel.rows]
    down = (groups / groups.sum(0).sqrt()).to(across.dtype)
    pilots = torch.einsum("pq,sch,rv->spcrqhv", torch.eye(2, dtype=across.dtype), across, down)
    return pilots.reshape(-1, panel.size, ports.size)


def first_pilots(panel: str = "8x2", ports: int = 8) -> Tensor:
    """The sector pilots among which a study chooses the first: (sectors, antennas, ports).

    >>> first_pilots("8x2", 8).shape
    torch.Size([7, 32, 8])
    """
    return sector_pilots(Panel.parse(panel), port_layout(ports))


def best_sector(channel: Tensor, sectors: Tensor) -> Tensor:
    """What beam management hands every method: the sector with the largest tr(QᴴCQ)."""
    return sectors[squared_norm(channel[:, None] @ sectors).argmax(1)]


def spanned_sector(pilot: Tensor, panel: Panel, ports: Panel) -> Tensor | None:
    """(trials, sectors): True where the pilot spans that sector. None if the panel has none."""
    try:
        sectors = sector_pilots(panel, ports).to(pilot.device)
    except InputError:
        return None
    return squared_norm(sectors.mH @ pilot[:, None]) > 0.999 * squared_norm(pilot)[:, None]


def _vertical_ports(panel: Panel, ports: Panel) -> int:
    half = ports.size // 2
    fitting = [
        count
        for count in range(1, panel.rows + 1)
        if half % count == 0 and half // count <= panel.columns
    ]
    if not fitting:
        raise InputError(f"{ports.size} ports do not fit on a {panel} panel; see --ports, --panel")
    return min(fitting, key=lambda count: abs(count - ports.rows))
