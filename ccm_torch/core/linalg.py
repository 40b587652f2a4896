"""Batched matrix helpers in which one bad trial never raises for the others."""

import torch
from torch import Tensor

from ccm_torch.core.batch import all_finite, choose


def abs2(values: Tensor) -> Tensor:
    return torch.addcmul(values.real.square(), values.imag, values.imag)


def hermitian(matrices: Tensor) -> Tensor:
    return (matrices + matrices.mH) * 0.5


def identity_like(matrices: Tensor) -> Tensor:
    return torch.eye(*matrices.shape[-2:], dtype=matrices.dtype, device=matrices.device)


def trace(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=-2, dim2=-1).real.sum(-1)


def squared_norm(matrices: Tensor) -> Tensor:
    """‖·‖_F² over the last two axes."""
    return abs2(matrices).sum((-2, -1))


def finite_or_identity(matrices: Tensor) -> Tensor:
    """LAPACK raises for a whole batch when one trial holds a NaN."""
    return choose(all_finite(matrices), matrices, identity_like(matrices))


def eigh_descending(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues and eigenvectors (columns), strongest first."""
    values, vectors = torch.linalg.eigh(finite_or_identity(matrices))
    return values.flip(-1), vectors.flip(-1)


def smallest_eigenvalue(matrices: Tensor) -> Tensor:
    values: Tensor = torch.linalg.eigvalsh(finite_or_identity(matrices))
    return values[..., 0]


def inverse_cholesky(matrices: Tensor) -> Tensor:
    """L⁻¹ with L Lᴴ = `matrices`; NaN for a trial that is not positive definite."""
    factor, failure = torch.linalg.cholesky_ex(matrices)
    inverse = torch.linalg.solve_triangular(factor, identity_like(matrices), upper=False)
    return choose(failure == 0, inverse, inverse.new_full((), torch.nan))


def polar_factor(matrices: Tensor) -> Tensor:
    """The nearest matrix with orthonormal columns. Of a Gaussian matrix it is Haar distributed."""
    left, _, right = torch.linalg.svd(finite_or_identity(matrices), full_matrices=False)
    product: Tensor = left @ right
    return product
