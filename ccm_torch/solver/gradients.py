"""Projected conjugate gradients for (I + Aᵀ W A) Δ + Eᵀν = right side, E Δ − c∘ν = target."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ccm_torch.core.batch import Batch, iterate
from ccm_torch.solver.operators import RivalGains, Rows, as_reals, dot


@dataclass(frozen=True)
class System(Batch):
    """The Newton system in the precision of the gradient iterations."""

    gains: RivalGains  # A
    curvature: Tensor  # the diagonal of W
    rows: Rows  # E

    def apply(self, packed: Tensor) -> Tensor:
        bent = self.gains.adjoint(self.gains.apply(self.rows.matrix(packed)).mul_(self.curvature))
        image = packed.clone()
        image[:, : self.rows.trace_row.shape[1]] += as_reals(bent.flatten(1))
        return image


@dataclass(frozen=True)
class Descent(Batch):
    """State of the iteration. Vectors are packed as in `Rows`."""

    solution: Tensor
    multipliers: Tensor
    residual: Tensor
    direction: Tensor
    error: Tensor  # ‖residual‖²
    goal: Tensor
    iterations: Tensor

    def running(self) -> Tensor:
        return self.error > self.goal


def start_descent(residual: Tensor, rows: Rows, goal: Tensor) -> Descent:
    return Descent(
        solution=torch.zeros_like(residual),
        multipliers=torch.zeros_like(rows.root_compliance),
        residual=residual,
        direction=residual,
        error=dot(residual, residual),
        goal=goal.square().to(residual.dtype),
        iterations=torch.zeros_like(goal, dtype=torch.int64),
    )


def descent_step(system: System, state: Descent) -> Descent:
    """One iteration; a trial that has met its goal keeps its solution."""
    running = state.running()
    image = system.apply(state.direction)
    length = torch.where(running, state.error / dot(state.direction, image), 0.0)[:, None]
    # Projecting the residual anew each time keeps rounding from piling up along the rows.
    residual, multipliers = system.rows.project(state.residual.addcmul(image, length, value=-1))
    error = torch.where(running, dot(residual, residual), state.error)
    carry = torch.where(running, error / state.error, 0.0)[:, None]
    return Descent(
        solution=state.solution.addcmul(state.direction, length),
        multipliers=state.multipliers.addcmul(multipliers, running[:, None]),
        residual=residual,
        direction=residual.addcmul(state.direction, carry),
        error=error,
        goal=state.goal,
        iterations=state.iterations + running,
    )


def descend(system: System, state: Descent, limit: int) -> Descent:
    return iterate(descent_step, system, state, Descent.running, limit, shrink_at=0.6)
