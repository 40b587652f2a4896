"""The driver: a fast attempt for all trials, and safeguards for the few that need them."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ccm_torch.core.batch import Batch, all_finite, iterate
from ccm_torch.core.status import Status
from ccm_torch.solver.gradients import Descent, descend
from ccm_torch.solver.newton import TOLERANCE, Effort, Linearisation, advance, linearise
from ccm_torch.solver.point import Point
from ccm_torch.solver.problem import Problem
from ccm_torch.solver.verdicts import (
    FAINTEST_REPORTS,
    has_collapsed,
    infeasibility,
    proves_empty,
    trace_lower_bound,
)

FAST = Effort(torch.complex64, stiff_rows=16, steps=25, iterations=60, careful=False)
RELAXING = Effort(torch.complex64, stiff_rows=64, steps=30, iterations=60, careful=False)
CAREFUL = Effort(torch.complex128, stiff_rows=160, steps=80, iterations=200, careful=True)


@dataclass(frozen=True)
class Solution(Batch):
    """Per trial: the point reached, its `Status`, its KKT residual and the work it took."""

    point: Point
    status: Tensor
    residual: Tensor
    steps: Tensor
    iterations: Tensor
    running: Tensor

    @classmethod
    def unsolved(cls, point: Point) -> "Solution":
        count = torch.zeros_like(point.trace_binds, dtype=torch.int64)
        residual = torch.full_like(point.diagonal[:, 0], torch.inf)
        return cls(point, count + Status.FAILED, residual, count, count, running=count > 0)


def solve_centre(problem: Problem, start: Point, wanted: Tensor | None = None) -> Solution:
    """The centre of each `wanted` trial, from `start`. Other trials, and failures, keep `start`.

    A trial that the fast attempt leaves unsolved is tried again in double precision. If it has
    no centre and has not collapsed, it is relaxed. The work per trial is bounded.
    """
    lower_bound = trace_lower_bound(problem)
    usable = all_finite(problem.probes) & all_finite(problem.weights)
    usable &= lower_bound * problem.probes.shape[-1] >= FAINTEST_REPORTS
    wanted = usable if wanted is None else wanted & usable
    problem = replace(problem, relaxed=problem.relaxed | (lower_bound > 1))
    relaxed = replace(problem, relaxed=torch.ones_like(wanted))
    held = start.grown(problem)
    solution = _attempt(problem, held, Solution.unsolved(held), wanted & ~problem.relaxed, FAST)
    if (wanted & (solution.status == Status.FAILED)).any():
        doubtful = wanted & ~problem.relaxed & ~proves_empty(problem, solution.point)
        solution = _attempt(problem, held, solution, doubtful, CAREFUL)
        solution = _attempt(relaxed, start.grown(relaxed), solution, wanted, RELAXING)
        solution = _attempt(relaxed, Point.cold(relaxed).grown(relaxed), solution, wanted, CAREFUL)
    return replace(solution, point=held.where(solution.status == Status.FAILED, solution.point))


def _attempt(
    problem: Problem, start: Point, earlier: Solution, eligible: Tensor, effort: Effort
) -> Solution:
    """Try the `eligible` trials that are still unsolved, from `start`."""
    pending = eligible & (earlier.status == Status.FAILED)
    state = replace(earlier, point=start.where(pending, earlier.point), running=pending)
    step = partial(_newton_step, effort=effort)
    return iterate(step, problem, state, lambda solution: solution.running, effort.steps)


def _newton_step(problem: Problem, state: Solution, effort: Effort) -> Solution:
    equations = linearise(problem, state.point, effort)
    descent = descend(equations.system, equations.descent, effort.iterations)
    return conclude_step(problem, state, equations, descent, effort)


def conclude_step(
    problem: Problem, state: Solution, equations: Linearisation, descent: Descent, effort: Effort
) -> Solution:
    """Move, and decide for each trial whether it is done."""
    point, residual = advance(problem, state.point, equations, descent, effort)
    centred = torch.where(problem.relaxed, Status.RELAXED.value, Status.SOLVED.value)
    status = torch.where(residual < TOLERANCE, centred, Status.FAILED.value)
    hopeless = ~residual.isfinite()
    if effort.careful:
        hopeless = hopeless | (proves_empty(problem, point) & ~problem.relaxed)
        collapsed = has_collapsed(state.point, equations) & ~problem.relaxed
        status = status.masked_fill(collapsed, Status.COLLAPSED.value)
        point = state.point.where(collapsed, point)
        residual = torch.where(collapsed, infeasibility(equations), residual)
    return Solution(
        point=point,
        status=status,
        residual=residual,
        steps=state.steps + 1,
        iterations=state.iterations + descent.iterations,
        running=(status == Status.FAILED) & ~hopeless,
    )
