"""Type I single-panel codebooks at ranks 1 to 4 (TS 38.214 5.2.2.2.1)."""

import math
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ccm_torch.core.errors import InputError
from ccm_torch.nr.panel import MAX_RANK, Panel, port_layout

CO_PHASES = 4
SPLIT_PANEL_PORTS = 16  # from here on, ranks 3 and 4 use one beam on the two halves of the panel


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
    """How many values i11, i12 and i2 take at rank 1 in mode 1."""
    horizontal, vertical = layout.oversampling
    return layout.columns * horizontal, layout.rows * vertical, CO_PHASES


def pmi_ranges(layout: Panel, rank: int, mode: int) -> tuple[int, int, int, int]:
    """How many values i11, i12, i13 and i2 take."""
    across, down, _ = index_ranges(layout)
    co_phases = CO_PHASES if rank == 1 else 2
    if _splits_panel(layout, rank):
        return across // 2, down, 4, co_phases
    offsets = len(_second_beams(layout, rank))
    if _groups_beams(layout, rank, mode):
        return across // 2, max(down // 2, 1), offsets, 4 * co_phases
    return across, down, offsets, co_phases


def unpacked_x1(x1: Any, i12_values: Any, i13_values: Any) -> tuple[Any, Any, Any]:
    """i11, i12 and i13, whose bits stand in this order in the field X1 of TS 38.212."""
    rest, i13 = np.divmod(x1, 2 ** np.ceil(np.log2(i13_values)))
    return *np.divmod(rest, 2 ** np.ceil(np.log2(i12_values))), i13


def codewords(layout: Panel) -> Tensor:
    """Rank 1 in mode 1 on any layout, including those that the standard does not list."""
    beams = grid_beams(layout, layout.oversampling)
    co_phases = torch.tensor([[1, 1, 1, 1], [1, 1j, -1, -1j]], dtype=beams.dtype) / math.sqrt(2)
    return torch.einsum("pc,nb->pnbc", co_phases, beams).reshape(layout.size, -1)


def codeword_gains(covariance: Tensor, pilot: Tensor, codebook: Tensor) -> Tensor:
    """vᴴQᴴCQv of each codeword v: (trials, codewords)."""
    return (codebook.conj() * (pilot.mH @ covariance @ pilot @ codebook)).real.sum(1)


@cache
@torch.inference_mode(False)  # a user's class may take gradients through what is cached
def precoders(layout: Panel, rank: int, mode: int = 1) -> Tensor:
    """(codewords, ports, rank), with WᴴW = I / rank."""
    ranges = pmi_ranges(layout, rank, mode)
    across, down, i13, i2 = torch.cartesian_prod(*map(torch.arange, ranges)).T
    if _groups_beams(layout, rank, mode):
        beam, i2 = i2 // (ranges[3] // 4), i2 % (ranges[3] // 4)
        across = 2 * across + (beam % 2 if layout.rows > 1 else beam)
        down = 2 * down + beam // 2
    if _splits_panel(layout, rank):
        half = _beams(Panel(layout.columns // 2, layout.rows), layout.oversampling, across, down)
        turned = half * torch.exp(0.25j * math.pi * i13.double())[:, None]
        first, second = (torch.cat([half, sign * turned], 1) / math.sqrt(2) for sign in (1, -1))
    else:
        steps = torch.tensor(_second_beams(layout, rank))[i13] * torch.tensor(layout.oversampling)
        first = _beams(layout, layout.oversampling, across, down)
        second = _beams(layout, layout.oversampling, across + steps[:, 0], down + steps[:, 1])
    co_phase = torch.exp(0.5j * math.pi * i2.double())[:, None]
    signs = (1, -1) if rank == 2 else (1, 1, -1, -1)
    layers = zip((first, second, first, second), signs[:rank], strict=False)
    columns = [torch.cat([beam, sign * co_phase * beam], 1) for beam, sign in layers]
    return torch.stack(columns, 2) / math.sqrt(2 * rank)


def type1_codebook(n1: int, n2: int, rank: int = 1, mode: int = 1) -> Tensor:
    """The precoders W, complex128: (ports, codewords) at rank 1, else (ports, rank, codewords).

    They are ordered i11, i12, i13, i2, with i2 fastest, and WᴴW = I / rank. At rank 1,
    W = [v_{l,m}; φ_n v_{l,m}]. (1, 1) is the two-port codebook. `mode` is the codebook mode, 1 or
    2, which matters at ranks 1 and 2.

    >>> type1_codebook(2, 2).shape, type1_codebook(2, 2, rank=2).shape
    (torch.Size([8, 256]), torch.Size([8, 2, 512]))
    """
    if n1 < 1 or n2 < 1:
        raise InputError(f"N1 and N2 must be at least 1, not ({n1}, {n2})")
    layout = port_layout(2 * n1 * n2, f"{n1}x{n2}")
    check_rank(layout, rank)
    if mode not in (1, 2):
        raise InputError(f"the codebook mode is 1 or 2, not {mode!r}")
    if rank == mode == 1:
        return codewords(layout)
    return precoders(layout, rank, mode).permute(1, 2, 0).squeeze(1).clone()


def check_rank(layout: Panel, rank: int) -> None:
    if rank not in range(1, MAX_RANK + 1):
        raise InputError(f"rank {rank} is not supported, only ranks 1 to {MAX_RANK}")
    if rank > layout.size:
        raise InputError(f"{layout.size} ports cannot carry rank {rank}")


def _beams(panel: Panel, oversampling: tuple[int, int], across: Tensor, down: Tensor) -> Tensor:
    columns, rows = panel.columns * oversampling[0], panel.rows * oversampling[1]
    return grid_beams(panel, oversampling).T[across % columns * rows + down % rows]


def _splits_panel(layout: Panel, rank: int) -> bool:
    return rank > 2 and layout.size >= SPLIT_PANEL_PORTS


def _groups_beams(layout: Panel, rank: int, mode: int) -> bool:
    """In mode 2, i1 names four neighbouring beams and i2 also picks one of them."""
    return mode == 2 and rank <= 2 and layout.size > 2


def _second_beams(layout: Panel, rank: int) -> list[tuple[int, int]]:
    """By i13, the other layers' beam offset in orthogonal beams (tables 5.2.2.2.1-3 and -4)."""
    if rank == 1:
        return [(0, 0)]
    if layout.rows == 1:
        steps = [(step, 0) for step in range(min(layout.columns, 5))]
        return steps[:4] if rank == 2 else steps[1:]
    if rank == 2:
        return [(0, 0), (1, 0), (0, 1), (1, 1) if layout.columns == layout.rows else (2, 0)]
    return [(1, 0), (0, 1), (1, 1), (2, 0)][: layout.columns + 1]
