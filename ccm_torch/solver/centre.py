"""The driver: a fast attempt for all trials, and safeguards for the few that need them."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ccm_torch.core.batch import Batch, all_finite, iterate
from ccm_torch.core.status import Status
from ccm_torch.solver.gradients import descend
from ccm_torch.solver.newton import TOLERANCE, Effort, Point, advance, linearise
from ccm_torch.solver.problem import Problem
from ccm_torch.solver.verdicts import has_collapsed, proves_empty, trace_lower_bound

import os
FAST = Effort(torch.complex64, stiff_rows=int(os.environ.get("K",0)), steps=20, iterations=60, bold=True)
CAREFUL = Effort(torch.complex128, stiff_rows=int(os.environ.get("KC",160)), steps=60, iterations=200, bold=False)
LOG=[]


@dataclass(frozen=True)
class Solution(Batch):
    """Per trial: the point reached, its `Status`, its KKT residual and the work it took."""

    point: Point
    status: Tensor
    residual: Tensor
    steps: Tensor
    iterations: Tensor
    empty: Tensor  # the feasible set is proven empty
    running: Tensor


def solve_centre(problem: Problem, start: Point, wanted: Tensor | None = None) -> Solution:
    """The centre of each `wanted` trial, from `start`. Other trials, and failures, keep `start`.

    A trial that the fast attempt leaves unsolved is tried again in double precision. If it has
    no centre and has not collapsed, it is relaxed. The work per trial is bounded.
    """
    usable = all_finite(problem.probes) & all_finite(problem.weights)
    wanted = usable if wanted is None else wanted & usable
    problem = replace(problem, relaxed=problem.relaxed | (trace_lower_bound(problem) > 1))
    count = torch.zeros_like(wanted, dtype=torch.int64)
    solution = Solution(
        point=start,
        status=count + Status.FAILED,
        residual=torch.full_like(start.diagonal[:, 0], torch.inf),
        steps=count,
        iterations=count,
        empty=count > 0,
        running=wanted,
    )
    solution = _attempt(problem, solution, wanted, FAST)
    solution = _attempt(problem, solution, wanted & ~solution.empty, CAREFUL)
    relaxed = replace(problem, relaxed=torch.ones_like(wanted))
    return _attempt(relaxed, solution, wanted & ~problem.relaxed, CAREFUL)


def _attempt(problem: Problem, earlier: Solution, wanted: Tensor, effort: Effort) -> Solution:
    start = replace(earlier, running=wanted & (earlier.status == Status.FAILED))
    if not start.running.any():
        return earlier
    step = partial(newton_step, effort=effort)
    import time;t0=time.time()
    result = iterate(step, problem, start, lambda state: state.running, effort.steps)
    LOG.append((effort is FAST,int(start.running.sum()),int((result.steps-start.steps).sum()),int((result.iterations-start.iterations).sum()),time.time()-t0))
    return replace(result, point=earlier.point.where(result.status == Status.FAILED, result.point))


def newton_step(problem: Problem, state: Solution, effort: Effort) -> Solution:
    equations = linearise(problem, state.point, effort)
    descent = descend(equations.system, equations.descent, effort.iterations)
    point, residual = advance(problem, state.point, equations, descent, effort)

    centred = torch.where(problem.relaxed, Status.RELAXED.value, Status.SOLVED.value)
    status = torch.where(residual < TOLERANCE, centred, Status.FAILED.value)
    empty = torch.zeros_like(state.empty)
    if not effort.bold:
        empty = proves_empty(problem, point) & ~problem.relaxed
        collapsed = has_collapsed(state.point, equations) & ~problem.relaxed
        status = status.masked_fill(collapsed, Status.COLLAPSED.value)
        point = state.point.where(collapsed, point)
        residual = torch.where(collapsed, equations.infeasibility, residual)
    if os.environ.get("V"): print(effort.bold,problem.relaxed[0].item(),f"res {residual[0]:.2e} inf {equations.infeasibility[0]:.1e} it {descent.iterations[0]} D {point.diagonal[0].min():.1e} {point.diagonal[0].max():.1e} smin {point.slack[0].min():.1e} binds {point.trace_binds[0]}")
    return Solution(
        point=point,
        status=status,
        residual=residual,
        steps=state.steps + 1,
        iterations=state.iterations + descent.iterations,
        empty=empty,
        running=(status == Status.FAILED) & residual.isfinite() & ~empty,
    )
