"""The patent baseline (WO2017206527A1) that the paper compares with."""

import itertools
import math
from functools import reduce

import torch
from torch import Tensor

from ccm_torch.methods.protocols import Context, Estimate, Report
from ccm_torch.nr.type1 import dft_beams

# The port space as a product of spaces that have a complete set of mutually unbiased bases.
PORT_FACTORS = {
    2: (2,),
    4: (2, 2),
    8: (2, 4),
    12: (2, 2, 3),
    16: (2, 2, 4),
    24: (2, 3, 4),
    32: (2, 4, 4),
}
# Symmetric binary matrices whose pairwise differences are invertible over GF(2).
_QUADRATIC_FORMS = {
    2: [[[0]], [[1]]],
    4: [[[0, 0], [0, 0]], [[1, 0], [0, 1]], [[0, 1], [1, 1]], [[1, 1], [1, 0]]],
}


def unbiased_bases(dimension: int) -> list[Tensor]:
    """The dimension + 1 mutually unbiased bases of dimension 2, 3 or 4, the identity first."""
    if dimension == 3:
        fourier = dft_beams(3, 1)
        turns = torch.outer(torch.arange(3), torch.arange(3).square()).double() / 3
    else:
        bits = dimension // 2
        fourier = reduce(torch.kron, [dft_beams(2, 1)] * bits)
        points = torch.tensor(list(itertools.product((0, 1), repeat=bits)))
        forms = torch.tensor(_QUADRATIC_FORMS[dimension])
        turns = torch.einsum("xi,sij,xj->sx", points, forms, points).double() / 4
    chirped = torch.exp(2j * math.pi * turns)[:, :, None] * fourier
    return [torch.eye(dimension, dtype=fourier.dtype), *chirped.contiguous()]


class BeamAverage:
    """Ĉ = (1/T) Σ_t η_t Q_t v_t v_tᴴ Q_tᴴ."""

    def __init__(self, context: Context) -> None:
        trials, antennas, _ = context.first_pilot.shape
        self.codebook = context.codebook
        self.total = context.first_pilot.new_zeros(trials, antennas, antennas)
        self.count = self.total.real.new_zeros(trials)

    def update(self, report: Report) -> Estimate:
        beam = report.pilot @ self.codebook.T[report.pmi][..., None]
        self.total = self.total + (report.cqi * report.received)[:, None, None] * (beam @ beam.mH)
        self.count = self.count + report.received
        return Estimate(self.total / self.count.clamp_min(1)[:, None, None])


class UnbiasedBases:
    """Q_t = Q_1 (A ⊗ B), cycling through mutually unbiased bases, the last factor fastest."""

    def __init__(self, context: Context) -> None:
        self.first_pilot = context.first_pilot
        factors = [unbiased_bases(size) for size in PORT_FACTORS[context.ports.size]]
        mixers = [reduce(torch.kron, bases) for bases in itertools.product(*factors)]
        self.mixers = torch.stack(mixers).to(self.first_pilot.device)
        self.answered = torch.zeros_like(self.first_pilot[:, 0, 0], dtype=torch.int64)

    def next_pilot(self, estimate: Estimate, report: Report) -> Tensor:
        self.answered = self.answered + report.received
        return self.first_pilot @ self.mixers[self.answered % len(self.mixers)]
