"""Two facts about a Type I codebook that make its gains cheap to compute.

The codewords are a group under entrywise products. Turning each port's phase therefore makes any
reported codeword the first, with the others still the codebook.

The matrices v vᴴ span only 3(2N1 − 1)(2N2 − 1) real dimensions, 27 for the paper's 256 codewords.
The gains of that many *atoms* give all the others by one small product.
"""

import math
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Self

import scipy.linalg
import torch
from torch import Tensor

from ccm_torch.nr.panel import Panel
from ccm_torch.nr.type1 import codewords


def align_to_report(pilot: Tensor, reported: Tensor) -> Tensor:
    """Q̃ with Q̃ v₀ = Q `reported`, whose other beams are those of Q in another order."""
    return pilot * (reported * math.sqrt(pilot.shape[-1]))[..., None, :]


@cache
@torch.inference_mode(False)  # a user's class may take gradients through what is cached
def atom_expansion(layout: Panel) -> tuple[Tensor, Tensor]:
    """Atoms b (ports, atoms) and L (codewords, atoms) with v_m v_mᴴ = Σ_a L[m, a] b_a b_aᴴ."""
    codebook = codewords(layout)
    outer = _outer_products(codebook)
    count = 3 * (2 * layout.columns - 1) * (2 * layout.rows - 1)
    _, pivots = scipy.linalg.qr(outer.T.numpy(), mode="r", pivoting=True)
    chosen = torch.from_numpy(pivots[:count]).long()
    return codebook[:, chosen], outer @ torch.linalg.pinv(outer[chosen])


def _outer_products(vectors: Tensor) -> Tensor:
    """v vᴴ of each column as a row of real numbers, so that vᴴRv is a dot product with R."""
    return torch.view_as_real(vectors.T[:, :, None] * vectors.mH[:, None, :]).flatten(1)


def _planar_forms(vectors: Tensor) -> Tensor:
    """For each column v, the row F with vᴴ P C Pᴴ v = F · (L X Lᵀ); see `GainMap`."""
    real, imaginary = (torch.view_as_real(part).flatten(1) for part in (vectors.T, 1j * vectors.T))
    form = real[:, :, None] * (real + imaginary)[:, None]
    return (form + imaginary[:, :, None] * (imaginary - real)[:, None]).flatten(1)


@dataclass(frozen=True)
class GainMap:
    """The linear map from L X Lᵀ to the gains of the *rivals*, codewords 1 … M − 1.

    X = Re C + Im C, and L holds the real and the imaginary part of each row of P = Q̃ᴴ in turn.
    """

    codebook: Tensor  # (ports, codewords)
    atom_beams: Tensor  # (atoms, ports): bᴴ
    atoms: Tensor  # (atoms, 4·ports²)
    rivals: Tensor  # (codewords − 1, atoms)

    @classmethod
    def of(cls, layout: Panel, device: torch.device) -> Self:
        atoms, expansion = atom_expansion(layout)
        parts = (codewords(layout), atoms.mH.resolve_conj(), _planar_forms(atoms), expansion[1:])
        return cls(*(part.contiguous().to(device) for part in parts))

    @cached_property
    def single(self) -> "GainMap":
        beams = (part.to(torch.complex64) for part in (self.codebook, self.atom_beams))
        return GainMap(next(beams), next(beams), self.atoms.float(), self.rivals.float())

    # The short axis of the atoms comes first in between: BLAS is slow to fill short rows.
    def gains(self, effective: Tensor) -> Tensor:
        """From (count, 2 · ports, 2 · ports) to (count, rivals)."""
        return torch.mm(torch.mm(self.atoms, effective.flatten(1).T).T, self.rivals.T)

    def combine(self, weights: Tensor) -> Tensor:
        """The adjoint of `gains`."""
        side = 2 * len(self.codebook)
        return torch.mm(torch.mm(self.rivals.T, weights.T).T, self.atoms).view(-1, side, side)
