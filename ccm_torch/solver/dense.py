"""The Newton equations by a Cholesky factor: slow, but blind to their condition number."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ccm_torch.core.linalg import identity_like, inverse_cholesky, to_coordinates
from ccm_torch.solver.operators import RIDGE, Direction, Rows, System
from ccm_torch.solver.problem import Problem

REFINEMENTS = 1

Solve = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]  # (right, target) to (Δ, ν)


def dense_size(problem: Problem) -> int:
    """The side of the matrix that is factorised."""
    _, rounds, _, antennas = problem.probes.shape
    return min(rounds * (len(problem.gain_map.atoms) + 1), 2 * antennas**2)


def factorise(system: System) -> Callable[[System], Direction]:
    """A solver for `system` with any right side: in the atoms' gains, or the entries of Δ."""
    atoms, bend = _atom_rows(system)
    way = _by_atoms if atoms.shape[1] <= 2 * atoms.shape[2] ** 2 else _by_entries
    return partial(_refined, way(atoms, bend, system.rows))


def _refined(solve: Solve, system: System) -> Direction:
    rows = system.rows
    step, multipliers = torch.zeros_like(system.push), torch.zeros_like(system.target)
    reached = system.reached(step)
    for _ in range(1 + REFINEMENTS):
        more, more_multipliers = solve(
            system.residual(step, reached) - rows.adjoint(multipliers),
            system.target - rows.apply(step) + rows.compliance * multipliers,
        )
        step, multipliers = step + more, multipliers + more_multipliers
        reached = system.reached(step)
    # Under heavy barriers the residual is mostly rounding, along directions that cannot move.
    return Direction(step, reached, multipliers, more.square().sum((1, 2)))


def _atom_rows(system: System) -> tuple[Tensor, Tensor]:
    """Beams B, (trials, rounds · atoms, antennas), and blocks V with Aᵀ W A = Bᵀ V B."""
    gains, gain_map = system.gains, system.gains.gain_map
    count = len(gain_map.atoms) if len(gain_map.rivals) else 0
    rivals = gain_map.rivals[:, :count]
    beams = gain_map.atom_beams[:count] @ torch.complex(*gains.probes.unbind(3))
    bend = (rivals.T * system.curvature[:, :, None]) @ rivals
    return beams.flatten(1, 2), bend


def _by_atoms(atoms: Tensor, bend: Tensor, rows: Rows) -> Solve:
    """The atoms become further rows, with the compliance V⁻¹."""
    trials, count, _ = atoms.shape
    blank = rows.compliance.new_zeros(trials, count, 1)
    joined = Rows(
        torch.cat([atoms, rows.beams[:, :-1]], 1),
        rows.trace_matrix,
        torch.cat([blank, rows.compliance], 1),
    )
    gram = joined.gram()
    if count:
        floor = RIDGE * bend.amax((2, 3), keepdim=True) + 1e-12
        root = inverse_cholesky(bend + floor * identity_like(bend))
        sides = bend.shape[1:3]
        blocks = gram[:, :count, :count].unflatten(2, sides).unflatten(1, sides)
        blocks.diagonal(dim1=1, dim2=3).add_((root.mT @ root).permute(0, 2, 3, 1))
    factor = _cholesky(gram)

    def solve(right: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        multipliers = _solve(factor, joined.apply(right) - torch.cat([blank, target], 1))
        return right - joined.adjoint(multipliers), multipliers[:, count:]

    return solve


def _by_entries(atoms: Tensor, bend: Tensor, rows: Rows) -> Solve:
    """In the coordinates of Δ, with the rows entering by their Schur complement."""
    by_round = _gain_rows(atoms).unflatten(1, bend.shape[1:3])
    hessian = by_round.flatten(1, 2).mT @ (bend @ by_round).flatten(1, 2)
    hessian.diagonal(dim1=1, dim2=2).mul_(1 + RIDGE).add_(1)
    factor = _cholesky(hessian)
    exact = _gain_rows(rows.beams) + rows.last * rows.trace_matrix.flatten(1)[:, None]
    moved = _solve(factor, exact.mT)
    schur = exact @ moved
    schur.diagonal(dim1=1, dim2=2).mul_(1 + RIDGE).add_(rows.compliance[..., 0])
    schur_factor = _cholesky(schur)

    def solve(right: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        free = _solve(factor, right.flatten(1)[..., None])
        multipliers = _solve(schur_factor, exact @ free - target)
        return (free - moved @ multipliers).view(right.shape), multipliers

    return solve


def _gain_rows(beams: Tensor) -> Tensor:
    return to_coordinates(beams.conj()[..., None] * beams[..., None, :]).flatten(-2)


def _cholesky(matrices: Tensor) -> Tensor:
    """With NaN on the diagonal of a trial that is not positive definite."""
    factor, failure = torch.linalg.cholesky_ex(matrices.mT)  # LAPACK's order, so no transposing
    factor.diagonal(dim1=1, dim2=2).masked_fill_(failure[:, None] > 0, torch.nan)
    return torch.as_tensor(factor)


def _solve(factor: Tensor, right: Tensor) -> Tensor:
    half = torch.linalg.solve_triangular(factor, right, upper=False)
    return torch.as_tensor(torch.linalg.solve_triangular(factor.mT, half, upper=True))
