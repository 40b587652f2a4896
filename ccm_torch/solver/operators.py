"""The linear maps of a Newton step, applied without forming their matrices.

A Hermitian Δ is held as its real coordinates X = Re Δ + Im Δ, which halves the work: for rows u
and w, u Δ wᴴ is the Hermitian part of (1 + i) u X wᴴ. Products are spelt `bmm` and `mm`, since
`@` costs several more calls each, and these run the most.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ccm_torch.core.linalg import as_reals, dot, inverse_cholesky
from ccm_torch.nr.atoms import GainMap

RIDGE = 1e-14  # keeps the Gram matrix definite when reports repeat or outnumber the unknowns


def planar(rows: Tensor) -> Tensor:
    """Complex (..., n) as real (..., 2, n)."""
    return torch.stack([rows.real, rows.imag], -2)


def planar_product(rows: Tensor, matrices: Tensor) -> Tensor:
    """`planar` of a batched complex product, as one real product."""
    real, imaginary = matrices.real.contiguous(), matrices.imag.contiguous()
    as_real = torch.cat([real, imaginary, -imaginary, real], 2).view(
        len(rows), -1, 2 * real.shape[2]
    )
    return torch.unflatten(torch.bmm(as_reals(rows), as_real), 2, (2, -1))


class RivalGains:
    """A: the coordinates of a matrix to the gain of every rival codeword in every round."""

    def __init__(self, probes: Tensor, gain_map: GainMap) -> None:
        """`probes` are planar: (trials, rounds, ports, 2, antennas)."""
        trials, rounds, ports, _, antennas = probes.shape
        self.gain_map, self.probes = gain_map, probes
        self.shape = (trials, rounds, len(gain_map.rivals))
        self._by_trial = probes.view(trials, -1, antennas)
        self._by_round = probes.view(-1, 2 * ports, antennas)

    @property
    def single(self) -> Self:
        return type(self)(self.probes.float(), self.gain_map.single)

    def apply(self, matrix: Tensor) -> Tensor:
        """(trials, rounds, rivals)."""
        product = torch.bmm(self._by_trial, matrix).view_as(self._by_round)
        return self.gain_map.gains(torch.bmm(product, self._by_round.mT)).view(self.shape)

    def adjoint(self, weights: Tensor, plus: Tensor) -> Tensor:
        """`plus` + Aᵀ `weights`."""
        product = torch.bmm(self.gain_map.combine(weights.flatten(0, 1)), self._by_round)
        return torch.baddbmm(plus, self._by_trial.mT, product.view_as(self._by_trial))


class Rows:
    """The constraints E Δ − c∘ν = target that are solved exactly rather than by iteration.

    All rows but the last are gains u Δ uᴴ of a beam u; the last is the trace. Values,
    multipliers ν and the compliance c, zero for a true equality, are (trials, rows, 1).
    """

    def __init__(self, beams: Tensor, trace_matrix: Tensor, compliance: Tensor) -> None:
        self.beams = pad(beams, (0, 0, 0, 1))  # complex (trials, rows, antennas)
        self.trace_matrix, self.compliance = trace_matrix, compliance
        self.last = pad(torch.zeros_like(compliance[:, 1:]), (0, 0, 0, 1), value=1)
        real, imaginary = self.beams.real.contiguous(), self.beams.imag.contiguous()
        self._left = torch.stack([real, imaginary], 2).flatten(1, 2)
        self._right = torch.cat([real + imaginary, imaginary - real], 2)  # (1 − i) u, planar

    def apply(self, matrix: Tensor) -> Tensor:
        gains = dot(torch.bmm(self._left, matrix).view_as(self._right), self._right, 2)
        return gains.addcmul_(self.last, dot(self.trace_matrix, matrix, (1, 2)))

    def adjoint(self, multipliers: Tensor) -> Tensor:
        along_trace = self.trace_matrix * multipliers.narrow(1, -1, 1)
        return along_trace.baddbmm_(self._left.mT, (self._right * multipliers).view_as(self._left))

    def gram(self) -> Tensor:
        """E Eᵀ + diag(c)."""
        columns = as_reals(self.beams).mT
        imaginary = torch.bmm(as_reals(1j * self.beams), columns)
        gram = torch.bmm(columns.mT, columns).square_().addcmul_(imaginary, imaginary)
        gram[:, :, -1:] = self.apply(self.trace_matrix)
        gram[:, -1] = gram[:, :, -1].clone()
        gram.diagonal(dim1=1, dim2=2).mul_(1 + RIDGE).add_(self.compliance[..., 0])
        return gram

    def solve(self, values: Tensor) -> Tensor:
        """`gram`⁻¹ `values`. Products with row vectors are the faster."""
        return torch.bmm(torch.bmm(values.mT, self._whitener.mT), self._whitener).mT

    @cached_property
    def _whitener(self) -> Tensor:
        """L⁻¹ of `gram`, always found in double precision: near rank one the rows almost agree."""
        if self.compliance.dtype == torch.float64:
            return inverse_cholesky(self.gram())
        beams = self.beams[:, :-1].to(torch.complex128)
        return Rows(beams, self.trace_matrix.double(), self.compliance.double())._whitener.float()


@dataclass(frozen=True)
class System:
    """The Newton equations Δ + Aᵀ(offset + W A (D + Δ)) + Eᵀν = push,  E Δ − c∘ν = target."""

    gains: RivalGains  # A
    curvature: Tensor  # the diagonal of W
    rows: Rows  # E
    origin: Tensor  # D
    push: Tensor
    offset: Tensor
    target: Tensor

    def reached(self, step: Tensor) -> Tensor:
        """A (D + Δ)."""
        return self.gains.apply(self.origin + step)

    def residual(self, step: Tensor, reached: Tensor) -> Tensor:
        """The first equation's right side less its terms in Δ."""
        prices = self.offset.addcmul(self.curvature, reached)
        return self.gains.adjoint(prices, step - self.push).neg_()


@dataclass(frozen=True)
class Direction:
    """A solution of a `System`."""

    step: Tensor  # Δ
    reached: Tensor  # A (D + Δ)
    multipliers: Tensor  # ν
    error: Tensor  # (trials,): about the squared error of Δ
