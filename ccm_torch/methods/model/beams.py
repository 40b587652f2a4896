"""The PMI of a report of rank 1: the codeword with about the highest gain."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ccm_torch.core.linalg import as_reals
from ccm_torch.nr.atoms import atom_expansion
from ccm_torch.nr.panel import Panel
from ccm_torch.nr.type1 import index_ranges

_BITS = math.log2(math.e)  # in a nat


@dataclass(frozen=True)
class Rivals:
    """Linear maps from the amplitudes, turned so that the reported codeword is the first."""

    atoms: Tensor  # (2 · atoms, 2 · ports): real and imaginary parts of each atom's amplitude
    reported: Tensor  # (atoms,): g₀ from the atoms' gains
    leads: Tensor  # (rivals, atoms): g_m − g₀
    leads_adjoint: Tensor
    log_counts: Tensor  # (rivals, 1): of the codewords that each stands for

    @classmethod
    def of(cls, ports: Panel, error_share: float, device: torch.device) -> Self:
        """`error_share` is the power of the UE's estimation error over that of its signal."""
        atoms, expansion = atom_expansion(ports)
        rows = atoms.mH.resolve_conj()
        parts = torch.view_as_real(torch.cat([rows, 1j * rows])).flatten(1)
        reported = expansion[0] + error_share * expansion.mean(0)
        contenders, counts = _contenders(ports)
        leads, logs = expansion[contenders] - expansion[0], counts.log()[:, None]
        return cls(
            *(p.float().contiguous().to(device) for p in (parts, reported, leads, leads.T, logs))
        )


class BeamFit:
    """logsumexp_m β (g_m − g₀) / g₀, on amplitudes of (cases, rows, chains, rounds · beams).

    Arrays keep the atoms on the first axis, so that entrywise steps run along long rows.
    """

    def __init__(self, rivals: Rivals, amplitudes: Tensor, width: int, floor: Tensor) -> None:
        """The ports are the first of a round's `width` beams."""
        self.rivals, (cases, rows, chains, _) = rivals, amplitudes.shape
        self.to_atoms = pad(rivals.atoms, (0, 2 * width - rivals.atoms.shape[1]))
        flat = as_reals(amplitudes).view(-1, 2 * width)
        self.atoms = torch.mm(self.to_atoms, flat.T).view(2, len(rivals.reported), cases, rows, -1)
        first, *others = (part for half in self.atoms.unbind() for part in half.unbind(2))
        power = first.square()
        for part in others:
            power.addcmul_(part, part)
        self.power, self.shape = power.view(len(power), -1), amplitudes.shape
        self.gains = torch.mv(self.power.T, rivals.reported).view(cases, chains, -1).add_(floor)

    @property
    def leads(self) -> Tensor:
        """g_m − g₀, with the rivals on a first axis."""
        return (self.rivals.leads @ self.power).view(-1, *self.gains.shape)

    def terms(
        self, sharpness: Tensor, pull: Tensor, with_energy: bool
    ) -> tuple[Tensor | None, Tensor]:
        """The energy per report, and half the gradient, with `pull` the slope in each log g₀."""
        rivals, steepness = self.rivals, (sharpness / self.gains).view(-1)
        # In place and in base 2, which is up to four times as fast as `softmax`.
        self.power.mul_(steepness)
        bits = torch.addmm(rivals.log_counts, rivals.leads, self.power, beta=_BITS, alpha=_BITS)
        odds = bits.sub_(top := bits.amax(0)).exp2_()
        slope = torch.mm(rivals.leads_adjoint, odds).div_(total := odds.sum(0))
        along = (pull.reshape(-1) - (slope * self.power).sum(0)).div_(self.gains.view(-1))
        slope.mul_(steepness).addr_(rivals.reported, along)
        self.atoms.mul_(slope.view(len(slope), self.shape[0], 1, -1))
        flat = torch.mm(self.atoms.view(len(rivals.atoms), -1).T, self.to_atoms)
        energy = (top / _BITS + total.log()).view_as(self.gains) if with_energy else None
        return energy, flat.view(torch.complex64).view(self.shape)


def _contenders(ports: Panel) -> tuple[Tensor, Tensor]:
    """Codeword 0, its neighbours, and every other beam of the rest.

    A far codeword cannot win by much unless one of these does too, and they are a quarter of all.
    """
    across, down, _ = ranges = index_ranges(ports)
    i11, i12, i2 = torch.cartesian_prod(*map(torch.arange, ranges)).T
    near = ((i11 + 1) % across <= 2) & ((i12 + 1) % down <= 2) & (i2 == 0)
    chosen = near | ((i11 % 2 == 0) & (i12 % 2 == 0))
    stands_for = (~near).sum() / (chosen & ~near).sum().clamp_min(1)
    return chosen.nonzero()[:, 0], torch.where(near, 1.0, stands_for)[chosen]
