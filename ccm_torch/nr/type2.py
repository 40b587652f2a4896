"""The Type II codebook at rank 1 (TS 38.214 5.2.2.2.3), with 8-PSK and subband amplitudes."""

import math

import torch
from torch import Tensor

from ccm_torch.core.linalg import abs2
from ccm_torch.nr.panel import Panel
from ccm_torch.nr.type1 import grid_beams

WIDEBAND_AMPLITUDES = (0.0, *(math.sqrt(2.0**-power) for power in range(6, -1, -1)))
SUBBAND_AMPLITUDES = (math.sqrt(0.5), 1.0)
# K: this many of the strongest coefficients get 8-PSK and a subband amplitude, the rest QPSK.
FINE_COEFFICIENTS = {2: 4, 3: 4, 4: 6}


def type2_beam(target: Tensor, panel: Panel, beams: int, layers: Tensor | None = None) -> Tensor:
    """The unit-norm precoder with L = `beams` fitted to `target`, both (trials, antennas).

    The beams are chosen for all `layers`, (trials, layers, antennas), if there are several.
    """
    halves = target.unflatten(1, (2, -1))
    basis = _strongest_beams(
        halves if layers is None else layers.reshape(len(target), -1, panel.size // 2), panel, beams
    )
    coefficients = _quantise((halves @ basis.mH).flatten(1), FINE_COEFFICIENTS[beams])
    precoder = (coefficients.unflatten(1, (2, -1)) @ basis).flatten(1)
    return torch.nn.functional.normalize(precoder)


def type2_bits(panel: Panel, beams: int) -> int:
    """Size of the PMI for one subband when no coefficient is zero."""
    choices = (
        math.prod(panel.oversampling),
        math.comb(panel.columns * panel.rows, beams),
        2 * beams,  # the strongest coefficient
        2 * beams,  # the count of amplitudes that are not zero
    )
    fine = FINE_COEFFICIENTS[beams]
    coefficient_bits = 3 * (2 * beams - 1) + 4 * (fine - 1) + 2 * (2 * beams - fine)
    return sum(math.ceil(math.log2(count)) for count in choices) + coefficient_bits


def orthogonal_bases(panel: Panel) -> Tensor:
    """(rotations, beams, antennas / 2), with the vertical index of each fastest."""
    horizontal, vertical = panel.oversampling
    grid = grid_beams(panel, panel.oversampling)
    grid = grid.reshape(-1, panel.columns, horizontal, panel.rows, vertical)
    return grid.permute(2, 4, 1, 3, 0).flatten(0, 1).flatten(1, 2)


def _strongest_beams(halves: Tensor, panel: Panel, beams: int) -> Tensor:
    """The L orthogonal beams, as rows, of the grid rotation in which they hold most power."""
    rotations = orthogonal_bases(panel).to(halves.device)
    power = abs2(torch.einsum("tpn,rbn->trpb", halves, rotations.conj())).sum(2)
    strongest = power.topk(beams)
    rotation = strongest.values.sum(-1).argmax(1, keepdim=True)
    chosen = strongest.indices.take_along_dim(rotation[..., None], 1)[:, 0]
    return rotations[rotation, chosen]


def _quantise(coefficients: Tensor, fine_count: int) -> Tensor:
    strongest = coefficients.abs().argmax(1, keepdim=True)
    relative = coefficients / coefficients.gather(1, strongest)
    wideband = _nearest(relative.abs(), WIDEBAND_AMPLITUDES)
    # The standard ranks by reported amplitude, ties to the lower index, after the reference.
    ranked = wideband.scatter(1, strongest, 2.0).argsort(dim=1, descending=True, stable=True)
    fine = ranked.argsort(1) < fine_count
    subband = _nearest(relative.abs() / wideband.clamp_min(1e-30), SUBBAND_AMPLITUDES)
    phase_step = math.pi / torch.where(fine, 4, 2).double()
    phase = (relative.angle() / phase_step).round() * phase_step
    return torch.polar(torch.where(fine, wideband * subband, wideband), phase)


def _nearest(values: Tensor, levels: tuple[float, ...]) -> Tensor:
    table = values.new_tensor(levels)
    return table[(values[..., None] - table).abs().argmin(-1)]
