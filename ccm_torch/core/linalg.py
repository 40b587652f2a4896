"""Batched matrix helpers in which one bad trial never raises for the others."""

import torch
from torch import Tensor

from ccm_torch.core.batch import all_finite, choose

EIGH_BATCH = 16384  # cuSOLVER has failed on batches of some 32,000
BATCHED_SVD_SIDE = 32  # past this, CUDA loops over the batch


def as_reals(values: Tensor) -> Tensor:
    """Complex (..., n) as real (..., 2n), without a copy."""
    return values.view(values.dtype.to_real())


def dot(left: Tensor, right: Tensor, axes: int | tuple[int, ...]) -> Tensor:
    """Inner products of real tensors over `axes`, which stay with length 1."""
    return (left * right).sum(axes, keepdim=True)


def abs2(values: Tensor) -> Tensor:
    real, imaginary = torch.view_as_real(values.resolve_conj()).unbind(-1)
    return real.square().addcmul_(imaginary, imaginary)


def hermitian(matrices: Tensor) -> Tensor:
    return (matrices + matrices.mH).mul_(0.5)


def to_coordinates(matrices: Tensor) -> Tensor:
    """Re M + Im M: a Hermitian M as a real matrix of free entries, with the same inner products."""
    return matrices.real + matrices.imag


def from_coordinates(coordinates: Tensor) -> Tensor:
    return torch.complex(coordinates + coordinates.mT, coordinates - coordinates.mT).mul_(0.5)


def identity_like(matrices: Tensor) -> Tensor:
    return torch.eye(*matrices.shape[-2:], dtype=matrices.dtype, device=matrices.device)


def trace(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=-2, dim2=-1).real.sum(-1)


def unit_trace(matrices: Tensor) -> Tensor:
    """A zero matrix stays zero."""
    traces = trace(matrices)[..., None, None]
    return matrices / traces.where(traces != 0, 1.0)


def squared_norm(matrices: Tensor) -> Tensor:
    """‖·‖_F² over the last two axes."""
    return abs2(matrices).sum((-2, -1))


def finite_or_identity(matrices: Tensor) -> Tensor:
    """LAPACK raises for a whole batch when one trial holds a NaN."""
    return choose(all_finite(matrices), matrices, identity_like(matrices))


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Of (count, size, size), weakest first. One wait for the device."""
    # Some builds for CUDA give wrong vectors for a complex64 batch (pytorch#192483).
    distrusted = matrices.dtype == torch.complex64 and matrices.device.type != "cpu"
    safe = finite_or_identity(matrices.to(torch.complex128) if distrusted else matrices)
    parts = [torch.linalg.eigh(part) for part in safe.split(EIGH_BATCH)]
    values, vectors = parts[0] if len(parts) == 1 else map(torch.cat, zip(*parts, strict=True))
    return values.to(matrices.dtype.to_real()), vectors.to(matrices.dtype)


def eigh_descending(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues and eigenvectors (columns), strongest first."""
    values, vectors = eigh(matrices)
    return values.flip(-1), vectors.flip(-1)


def largest_eigenvalue(rows: Tensor) -> Tensor:
    """Of HᴴH, for H of (count, rank, size). Up to rank 2 it needs no eigensolver."""
    powers = as_reals(rows).square().sum(2)
    if rows.shape[1] == 1:
        return powers[:, 0]
    if rows.shape[1] > 2:
        return eigh(rows @ rows.mH)[0][:, -1]
    overlap = abs2((rows[:, 0] * rows[:, 1].conj()).sum(1))
    return powers.mean(1) + ((powers[:, 0] - powers[:, 1]).square() / 4 + overlap).sqrt()


def spectral_bound(matrices: Tensor, squarings: int) -> Tensor:
    """A little over the largest |λ| of Hermitian (count, size, size): (Σ λ⁸)^⅛ at 2 squarings."""
    scale = _norm(matrices).add_(1e-30)
    power = (as_reals(matrices) / scale).view(matrices.dtype)
    for _ in range(squarings):
        power = torch.bmm(power, power)
    return (_norm(power).pow_(0.5**squarings) * scale).flatten()


def _norm(matrices: Tensor) -> Tensor:
    return as_reals(matrices).square().sum((1, 2), keepdim=True).sqrt_()


def cholesky(matrices: Tensor) -> Tensor:
    """L with L Lᴴ = `matrices`; NaN for a trial that is not positive definite."""
    factor, failure = torch.linalg.cholesky_ex(matrices)
    result: Tensor = factor.mul_(torch.where(failure == 0, 1.0, torch.nan)[..., None, None])
    return result


def solve_lower(lower: Tensor, right: Tensor) -> Tensor:
    solution: Tensor = torch.linalg.solve_triangular(lower, right, upper=False)
    return solution


def inverse_cholesky(matrices: Tensor) -> Tensor:
    """L⁻¹ with L Lᴴ = `matrices`; NaN for a trial that is not positive definite."""
    return solve_lower(cholesky(matrices), identity_like(matrices))


def orthonormalised(matrices: Tensor, passes: int = 2) -> Tensor:
    """Q of a QR factorisation, by Cholesky factors: torch's `qr` loops over a CUDA batch.

    Of a Gaussian matrix it is Haar distributed. Each pass copes with a condition number of 1e6.
    """
    for _ in range(passes):
        gram = matrices.mH @ matrices
        shift = 1e-14 * trace(gram)[..., None, None] + 1e-300
        factor = cholesky(gram + shift * identity_like(gram))
        matrices = torch.linalg.solve_triangular(factor.mH, matrices, upper=True, left=False)
    return matrices


def polar_factor(matrices: Tensor) -> Tensor:
    """The nearest matrix with orthonormal columns. Of a Gaussian matrix it is Haar distributed."""
    matrices = finite_or_identity(matrices)
    if matrices.shape[-2] > BATCHED_SVD_SIDE >= matrices.shape[-1]:
        basis = orthonormalised(matrices, passes=4)
        return basis @ polar_factor(basis.mH @ matrices)
    left, _, right = torch.linalg.svd(matrices, full_matrices=False)
    product: Tensor = left @ right
    return product
