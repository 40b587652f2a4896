"""The linear maps of a Newton step, applied without forming their matrices."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ccm_torch.core.batch import Batch
from ccm_torch.core.linalg import abs2, inverse_cholesky, squared_norm
from ccm_torch.nr.atoms import GainMap

RIDGE = 1e-14  # keeps the Gram matrix definite when reports repeat or outnumber the unknowns


def dot(left: Tensor, right: Tensor) -> Tensor:
    """Inner products along the last axis."""
    return (left * right).sum(-1)


def as_reals(values: Tensor) -> Tensor:
    """Complex (..., n) as real (..., 2n)."""
    return torch.view_as_real(values).flatten(-2)


@dataclass(frozen=True)
class RivalGains(Batch):
    """A: a Hermitian matrix to the gain of every rival codeword in every round."""

    probes: Tensor  # (trials, rounds, ports, antennas)
    conjugates: Tensor  # kept because torch would otherwise copy them for every product
    gain_map: GainMap

    @classmethod
    def of(cls, probes: Tensor, gain_map: GainMap) -> Self:
        return cls(probes, probes.conj_physical(), gain_map)

    def to(self, dtype: torch.dtype) -> Self:
        return self.of(self.probes.to(dtype), self.gain_map.to(dtype))

    def apply(self, matrix: Tensor) -> Tensor:
        if not len(self.gain_map.rivals):
            return self.probes.real[:, :, 0, :0]
        product = (self.probes.flatten(1, 2) @ matrix).view_as(self.probes)
        return self.gain_map.gains(product @ self.conjugates.mT)

    def apply_diagonal(self, diagonal: Tensor) -> Tensor:
        scaled = as_reals(self.probes) * diagonal.repeat_interleave(2, -1)[:, None, None]
        product = torch.view_as_complex(scaled.unflatten(-1, (-1, 2)))
        return self.gain_map.gains(product @ self.conjugates.mT)

    def adjoint(self, weights: Tensor) -> Tensor:
        if not len(self.gain_map.rivals):
            trials, _, _, antennas = self.probes.shape
            return self.probes.new_zeros(trials, antennas, antennas)
        product = self.gain_map.combine(weights) @ self.probes
        return self.conjugates.flatten(1, 2).mT @ product.flatten(1, 2)


@dataclass(frozen=True)
class Rows(Batch):
    """The constraints E Δ − c∘ν = target that are solved exactly rather than by iteration.

    All rows but the last are gains u Δ uᴴ of a beam u; the last is the trace. With the extra
    unknowns √c∘ν they become plain equalities on a *packed* real vector (Δ, √c∘ν).
    """

    beams: Tensor  # (trials, rows − 1, antennas)
    conjugates: Tensor
    trace_row: Tensor  # (trials, 2·antennas²)
    root_compliance: Tensor  # (trials, rows): √c, zero for a true equality
    whitener: Tensor  # inverse Cholesky factor of E Eᵀ + diag(c)

    @classmethod
    def of(cls, beams: Tensor, trace_matrix: Tensor, compliance: Tensor) -> Self:
        conjugates = beams.conj_physical()
        with_trace = dot(as_reals(beams @ trace_matrix), as_reals(beams))
        last = torch.cat([with_trace, squared_norm(trace_matrix)[:, None]], 1)
        gram = torch.cat([abs2(beams @ conjugates.mT), with_trace[..., None]], 2)
        gram = torch.cat([gram, last[:, None]], 1)
        gram.diagonal(dim1=1, dim2=2).mul_(1 + RIDGE).add_(compliance)
        trace_row = as_reals(trace_matrix.flatten(1))
        return cls(beams, conjugates, trace_row, compliance.sqrt(), inverse_cholesky(gram))

    def to(self, dtype: torch.dtype) -> Self:
        reals = (self.trace_row, self.root_compliance, self.whitener)
        return type(self)(
            self.beams.to(dtype),
            self.conjugates.to(dtype),
            *(part.to(dtype.to_real()) for part in reals),
        )

    def pack(self, matrix: Tensor, extra: Tensor | None = None) -> Tensor:
        extra = torch.zeros_like(self.root_compliance) if extra is None else extra
        # Padding to an even length lets `matrix` view the front as complex numbers.
        padding = extra.new_zeros(len(extra), extra.shape[1] % 2)
        return torch.cat([as_reals(matrix.flatten(1)), extra, padding], 1)

    def matrix(self, packed: Tensor) -> Tensor:
        size = self.beams.shape[-1]
        return torch.view_as_complex(packed[:, : 2 * size**2].unflatten(1, (size, size, 2)))

    def apply(self, packed: Tensor) -> Tensor:
        split = self.trace_row.shape[1]
        extra = packed[:, split : split + self.root_compliance.shape[1]]
        gains = dot(as_reals(self.beams @ self.matrix(packed)), as_reals(self.beams))
        values = torch.cat([gains, dot(self.trace_row, packed[:, :split])[:, None]], 1)
        return values.addcmul_(self.root_compliance, extra, value=-1)

    def adjoint(self, multipliers: Tensor) -> Tensor:
        scaled = torch.view_as_real(self.beams) * multipliers[:, :-1, None, None]
        matrix = self.conjugates.mT @ torch.view_as_complex(scaled)
        as_reals(matrix.flatten(1)).addcmul_(self.trace_row, multipliers[:, -1:])
        return self.pack(matrix, -self.root_compliance * multipliers)

    def solve_gram(self, values: Tensor) -> Tensor:
        return (values[:, None] @ self.whitener.mT @ self.whitener)[:, 0]

    def project(self, packed: Tensor) -> tuple[Tensor, Tensor]:
        """The part of `packed` that leaves the rows alone, and the multipliers of the rest."""
        multipliers = self.solve_gram(self.apply(packed))
        return packed - self.adjoint(multipliers), multipliers
