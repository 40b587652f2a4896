"""The linear maps of a Newton step, applied without forming their matrices.

Products are spelt `bmm` and `mm`: `@` costs several more calls each, and these run the most.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from ccm_torch.core.linalg import as_reals, dot, inverse_cholesky
from ccm_torch.nr.atoms import GainMap

RIDGE = 1e-14  # keeps the Gram matrix definite when reports repeat or outnumber the unknowns


class RivalGains:
    """A: a Hermitian matrix to the gain of every rival codeword in every round."""

    def __init__(self, probes: Tensor, gain_map: GainMap) -> None:
        self.shape = (*probes.shape[:2], len(gain_map.rivals))
        self.gain_map, self.probes = gain_map, probes  # (trials, rounds, ports, antennas)
        self.stacked, self.by_round = probes.flatten(1, 2), probes.flatten(0, 1)
        conjugates = probes.conj_physical()  # or torch would copy them for every product
        self.stacked_adjoint = conjugates.flatten(1, 2).mT
        self.adjoint_by_round = conjugates.flatten(0, 1).mT

    @property
    def single(self) -> "RivalGains":
        if self.probes.dtype == torch.complex64:
            return self
        return RivalGains(self.probes.to(torch.complex64), self.gain_map.single)

    def apply(self, matrix: Tensor) -> Tensor:
        """(trials, rounds, rivals)."""
        return self._gains(torch.bmm(self.stacked, matrix))

    def apply_diagonal(self, diagonal: Tensor) -> Tensor:
        return self._gains(self.stacked * diagonal[:, None])

    def _gains(self, product: Tensor) -> Tensor:
        effective = torch.bmm(product.view_as(self.by_round), self.adjoint_by_round)
        return self.gain_map.gains(effective).view(self.shape)

    def adjoint(self, weights: Tensor, plus: Tensor) -> Tensor:
        """`plus` + Aᵀ `weights`."""
        product = torch.bmm(self.gain_map.combine(weights.flatten(0, 1)), self.by_round)
        return torch.baddbmm(plus, self.stacked_adjoint, product.view_as(self.stacked))


class Rows:
    """The constraints E Δ − c∘ν = target that are solved exactly rather than by iteration.

    All rows but the last are gains u Δ uᴴ of a beam u; the last is the trace. Values,
    multipliers ν and the compliance c, zero for a true equality, are (trials, rows, 1).
    """

    def __init__(self, beams: Tensor, trace_matrix: Tensor, compliance: Tensor) -> None:
        self.beams = pad(beams, (0, 0, 0, 1))  # (trials, rows, antennas)
        self.adjoints = self.beams.conj_physical().mT
        self.trace_matrix, self.compliance = trace_matrix, compliance
        self.last = pad(torch.zeros_like(compliance[:, 1:]), (0, 0, 0, 1), value=1)
        self._beam_reals, self._trace_reals = as_reals(self.beams), as_reals(trace_matrix)

    def apply(self, matrix: Tensor) -> Tensor:
        gains = dot(as_reals(torch.bmm(self.beams, matrix)), self._beam_reals, 2)
        return gains.addcmul_(self.last, dot(self._trace_reals, as_reals(matrix), (1, 2)))

    def adjoint(self, multipliers: Tensor) -> Tensor:
        scaled = (self._beam_reals * multipliers).view(self.beams.dtype)
        along_trace = (self._trace_reals * multipliers.narrow(1, -1, 1)).view(self.beams.dtype)
        return along_trace.baddbmm_(self.adjoints, scaled)

    def gram(self) -> Tensor:
        """E Eᵀ + diag(c)."""
        columns = self._beam_reals.mT
        imaginary = torch.bmm(as_reals(1j * self.beams), columns)
        gram = torch.bmm(self._beam_reals, columns).square_().addcmul_(imaginary, imaginary)
        gram[:, :, -1:] = self.apply(self.trace_matrix)
        gram[:, -1] = gram[:, :, -1].clone()
        gram.diagonal(dim1=1, dim2=2).mul_(1 + RIDGE).add_(self.compliance[..., 0])
        return gram

    @cached_property
    def whitener(self) -> Tensor:
        """L⁻¹ of `gram`, always found in double precision: near rank one the rows almost agree."""
        matrices = (part.to(torch.complex128) for part in (self.beams[:, :-1], self.trace_matrix))
        exact = Rows(next(matrices), next(matrices), self.compliance.double())
        return inverse_cholesky(exact.gram()).to(self.compliance.dtype)


@dataclass(frozen=True)
class System:
    """The Newton equations (I + Aᵀ W A) Δ + Eᵀν = push − Aᵀ offset,  E Δ − c∘ν = target."""

    gains: RivalGains  # A
    curvature: Tensor  # the diagonal of W
    rows: Rows  # E
    push: Tensor
    offset: Tensor
    target: Tensor

    def residual(self, step: Tensor, gain_change: Tensor) -> Tensor:
        """The first equation's right side less its terms in Δ, given A Δ."""
        prices = self.offset.addcmul(self.curvature, gain_change)
        return self.gains.adjoint(prices, step - self.push).neg_()


@dataclass(frozen=True)
class Direction:
    """A solution of a `System`."""

    step: Tensor  # Δ
    gain_change: Tensor  # A Δ
    multipliers: Tensor  # ν
    error: Tensor  # (trials,): about the squared error of Δ
