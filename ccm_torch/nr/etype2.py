"""The enhanced Type II codebook of Release 16 at rank 1 (TS 38.214 5.2.2.2.5)."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ccm_torch.core.batch import Batch
from ccm_torch.core.linalg import abs2
from ccm_torch.nr.panel import Panel
from ccm_torch.nr.type2 import orthogonal_bases

# L, and p and β in quarters.
COMBINATIONS = {
    1: (2, 1, 1),
    2: (2, 1, 2),
    3: (4, 1, 1),
    4: (4, 1, 2),
    5: (4, 1, 3),
    6: (4, 2, 2),
    7: (6, 1, 2),
    8: (6, 1, 3),
}
DELAY_SHIFTS, REALIGNMENTS = 4, 3  # that the UE tries: fractions of a tap, and passes for each


@dataclass(frozen=True)
class Sizes:
    beams: int  # L
    taps: int  # M
    coefficients: int  # K0

    @classmethod
    def of(cls, combination: int, subbands: int) -> Self:
        beams, p, beta = COMBINATIONS[combination]
        taps = math.ceil(p * subbands / 4)
        return cls(beams, taps, math.ceil(beta * beams * taps / 2))


@dataclass(frozen=True)
class EnhancedReport(Batch):
    """The coefficients are (trials, 2L, M), with the first polarisation's beams first."""

    rotation: Tensor  # of `orthogonal_bases`
    beams: Tensor  # (trials, L), in that basis
    taps: Tensor  # (trials, M)
    k1: Tensor  # (trials, 2): the amplitude of each polarisation
    bitmap: Tensor
    k2: Tensor  # amplitudes
    c: Tensor  # phases

    def precoders(self, panel: Panel, subbands: int) -> Tensor:
        """Of norm 1: (trials, subbands, antennas)."""
        basis = orthogonal_bases(panel).to(self.taps.device)[self.rotation[:, None], self.beams]
        return normalize(
            (self.weights(subbands).unflatten(2, (2, -1)) @ basis[:, None]).flatten(2), dim=2
        )

    def weights(self, subbands: int) -> Tensor:
        """Of the beams: (trials, subbands, 2L)."""
        p1 = 2 ** ((self.k1.double() - 15) / 4).repeat_interleave(self.beams.shape[1], 1)
        amplitudes = p1[..., None] * 2 ** ((self.k2.double() - 7) / 2) * self.bitmap
        coefficients = torch.polar(amplitudes, math.pi / 8 * self.c.double())
        return _delay(self.taps, subbands).mT @ coefficients.mT


def etype2_report(
    targets: Tensor, panel: Panel, combination: int, layers: Tensor | None = None
) -> EnhancedReport:
    """For each subband's unit eigenvector, (trials, subbands, antennas).

    Their phases are free. It tries several, and aligns them anew on what it has quantised.
    The beams are chosen for the eigenvectors of all `layers`, if there are several.
    """
    subbands, sizes = targets.shape[1], Sizes.of(combination, targets.shape[1])
    halves, bases = targets.unflatten(2, (2, -1)), orthogonal_bases(panel).to(targets.device)
    every = halves if layers is None else layers.unflatten(2, (2, -1))
    strongest = abs2(torch.einsum("tspn,rbn->trbsp", every, bases.conj())).sum((3, 4))
    powers, beams = strongest.topk(sizes.beams)
    rotation = powers.sum(2).argmax(1)
    beams = beams.take_along_dim(rotation[:, None, None], 1)[:, 0]
    wanted = (halves @ bases[rotation[:, None], beams].mH[:, None]).flatten(2)

    reference = wanted.take_along_dim(abs2(wanted).sum(1, keepdim=True).argmax(2, True), 2)
    shifts = torch.arange(DELAY_SHIFTS, device=targets.device) / DELAY_SHIFTS
    best, most = None, torch.zeros_like(powers[:, 0, 0])
    for shift in _delay(shifts, subbands):
        phases = reference.sgn().conj() * shift[:, None]
        for _ in range(REALIGNMENTS):
            report = EnhancedReport(rotation, beams, *_quantised(wanted * phases, sizes))
            overlaps = (wanted.conj() * normalize(report.weights(subbands), dim=2)).sum(2, True)
            phases, likeness = overlaps.sgn(), abs2(overlaps).sum((1, 2))
            best = report.where(likeness > most, best or report)
            most = most.maximum(likeness)
    assert best is not None
    return best


def etype2_bits(panel: Panel, subbands: int, combination: int) -> int:
    """Size of the PMI when it has all K0 coefficients."""
    sizes = Sizes.of(combination, subbands)
    choices = (
        math.prod(panel.oversampling),
        math.comb(panel.size // 2, sizes.beams),
        math.comb(subbands - 1, sizes.taps - 1),
        sizes.coefficients,  # their count
        sizes.coefficients,  # the strongest
    )
    fields = 2 * sizes.beams * sizes.taps + 4 + 7 * (sizes.coefficients - 1)
    return sum(math.ceil(math.log2(count)) for count in choices) + fields


def _delay(taps: Tensor, subbands: int) -> Tensor:
    """The phases of each tap over the subbands, on a new last axis."""
    turns = taps[..., None] * torch.arange(subbands, device=taps.device).double() / subbands
    return torch.exp(2j * math.pi * turns)


def _quantised(weights: Tensor, sizes: Sizes) -> tuple[Tensor, ...]:
    """The taps, k1, the bitmap, k2 and c."""
    subbands = weights.shape[1]
    every = torch.arange(subbands, device=weights.device)
    by_tap = weights.mT @ _delay(every, subbands).mH
    # A common delay changes no precoder, so the strongest coefficient is moved to tap 0.
    first = by_tap.abs().amax(1).argmax(1, keepdim=True)
    by_tap = by_tap.take_along_dim(((every + first) % subbands)[:, None], 2)
    taps = abs2(by_tap).sum(1).masked_fill(every == 0, torch.inf).topk(sizes.taps).indices
    kept = by_tap.take_along_dim(taps[:, None], 2)
    largest = kept.flatten(1).abs().topk(sizes.coefficients).indices
    kept = (kept / kept.flatten(1).gather(1, largest[:, :1])[..., None]).nan_to_num(0)
    bitmap = torch.zeros_like(kept.real.flatten(1)).scatter(1, largest, 1.0).view_as(kept.real)
    amplitudes = (kept.abs() * bitmap).unflatten(1, (2, -1))
    k1 = (15 + 4 * amplitudes.amax((2, 3)).log2()).round().clamp(1, 15)
    relative = (amplitudes / 2 ** ((k1[..., None, None] - 15) / 4)).flatten(1, 2)
    k2 = (7 + 2 * relative.log2()).round().clamp(0, 7)
    c = (kept.angle() * 8 / math.pi).round() % 16
    return taps, k1.long(), relative > 2**-4.5, k2.long(), c.long()
