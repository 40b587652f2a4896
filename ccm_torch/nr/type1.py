"""Type I single-panel codebooks at rank 1 (TS 38.214 5.2.2.2.1, codebook mode 1)."""

import math

import torch
from torch import Tensor

from ccm_torch.core.errors import InputError
from ccm_torch.nr.panel import Panel, port_layout

CO_PHASES = 4


def dft_beams(length: int, oversampling: int) -> Tensor:
    """Unit-norm DFT beams of a line of antennas, (length, length · oversampling)."""
    count = length * oversampling
    turns = torch.outer(torch.arange(length), torch.arange(count)).double() / count
    return torch.exp(2j * math.pi * turns).div(math.sqrt(length))


def grid_beams(panel: Panel, oversampling: tuple[int, int]) -> Tensor:
    """The beams v_{l,m} of one polarisation as columns, m fastest."""
    return torch.kron(
        dft_beams(panel.columns, oversampling[0]), dft_beams(panel.rows, oversampling[1])
    )


def index_ranges(layout: Panel) -> tuple[int, int, int]:
    """How many values i11, i12 and i2 take."""
    horizontal, vertical = layout.oversampling
    return layout.columns * horizontal, layout.rows * vertical, CO_PHASES


def codewords(layout: Panel) -> Tensor:
    """The Type I construction on any layout, including those the standard does not list."""
    beams = grid_beams(layout, layout.oversampling)
    co_phases = torch.tensor([[1, 1, 1, 1], [1, 1j, -1, -1j]], dtype=beams.dtype) / math.sqrt(2)
    return torch.einsum("pc,nb->pnbc", co_phases, beams).reshape(layout.size, -1)


def type1_codebook(n1: int, n2: int) -> Tensor:
    """Unit-norm codewords [v_{l,m}; φ_n v_{l,m}] as columns: (ports, codewords), complex128.

    They are ordered i11, i12, i2, with i2 fastest. (1, 1) is the two-port codebook.

    >>> type1_codebook(2, 2).shape
    torch.Size([8, 256])
    """
    if n1 < 1 or n2 < 1:
        raise InputError(f"N1 and N2 must be at least 1, not ({n1}, {n2})")
    return codewords(port_layout(2 * n1 * n2, f"{n1}x{n2}"))
