"""Newton's method from one starting point: fast in single precision, or exact in double."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ccm_torch.core.batch import Batch, iterate, on_running
from ccm_torch.core.linalg import identity_like
from ccm_torch.core.status import Status
from ccm_torch.solver.dense import dense_size, factorise
from ccm_torch.solver.gradients import descend
from ccm_torch.solver.multipliers import from_multipliers
from ccm_torch.solver.newton import (
    LIGHTENING,
    TOLERANCE,
    Linearisation,
    advance,
    corrected,
    linearise,
)
from ccm_torch.solver.point import Point
from ccm_torch.solver.problem import Problem
from ccm_torch.solver.verdicts import (
    POINT_INFEASIBILITY,
    has_no_width,
    infeasibility,
    is_cramped,
    proves_empty,
)

# Gradient iterations of each step. They are fixed, so that none waits for the device.
ROUGH_ITERATIONS = (2, 2, 3, 5, 6, 8, 8, 12, 12, 12)
FINE_ITERATIONS = (8, 5, 9, 12) + (24,) * 8
ROUGH_TOLERANCE = 3e-3  # from here one fine step mostly reaches the centre,
LATE_TOLERANCE = 3e-2  # and from here two; late trials share the second rather than a rough one
DUAL_STEPS = 3  # the first steps, in which C and Z part ways
SURE_STEPS = 4  # hardly a trial is done sooner, so nobody looks
DOUBTFUL_STEPS = 6  # from here on, a contradiction is looked for
STIFF_ROWS = 24  # plus as many for each step that is doubtful
JAMMED = 1e-5  # fast steps do not recover from a slack under this share of its ω
EXACT_STIFF_ROWS = 32
LARGEST_DENSE = 4096  # past this side, exact steps too take gradient iterations:
LARGE_STIFF_ROWS, LARGE_ITERATIONS = 256, 100
DENSE_ENTRIES = 2**21  # of all the matrices that are factorised at once


@dataclass(frozen=True)
class Solution(Batch):
    """Per trial: the point reached, its `Status`, its KKT residual and the steps it took."""

    point: Point
    status: Tensor
    residual: Tensor
    steps: Tensor
    running: Tensor

    @classmethod
    def unsolved(cls, point: Point) -> "Solution":
        steps = torch.zeros_like(point.trace_binds, dtype=torch.int64)
        residual = torch.full_like(point.trace_price, torch.inf)
        return cls(point, steps + Status.FAILED, residual, steps, running=steps > 0)

    @property
    def failed(self) -> Tensor:
        return self.status == Status.FAILED

    def restarted(self, start: Point, eligible: Tensor) -> "Solution":
        """With the `eligible` trials that are still unsolved running from `start`."""
        pending = eligible & self.failed
        return replace(self, point=start.where(pending, self.point), running=pending)


def attempt_fast(problem: Problem, state: Solution) -> Solution:
    """Rough steps in single precision and fine ones in double, in the coordinates of the start."""
    return on_running(_attempt_fast, problem, state)


def _attempt_fast(problem: Problem, state: Solution) -> Solution:
    frame = state.point.basis
    probes = torch.bmm(problem.probes.flatten(1, 2), frame).view_as(problem.probes)
    local = replace(problem, probes=probes, frame=frame)
    origin = replace(state.point, basis=identity_like(frame).expand_as(frame))
    near = _approach(local, replace(state, point=origin))
    end = iterate(fine_step, local, near, len(FINE_ITERATIONS))
    rebuilt, change = from_multipliers(local, end.point)
    centred = ~end.failed & (end.status != Status.COLLAPSED)
    # On a set with next to no width the multipliers cancel, and C itself is the more exact.
    point = rebuilt.where(centred & (change < 2 * TOLERANCE), end.point)
    return replace(end, point=replace(point, basis=torch.bmm(frame, point.basis)))


def _approach(problem: Problem, state: Solution) -> Solution:
    """The rough steps. Trials that they find neither jammed nor contradictory are left running."""
    single = replace(problem.to(torch.complex64), gain_map=problem.gain_map.single)
    end = iterate(rough_step, single, state.to(torch.complex64), len(ROUGH_ITERATIONS), SURE_STEPS)
    softness = problem.softness.where(end.point.softness == single.softness, end.point.softness)
    return replace(
        end,
        point=replace(end.point.to(problem.probes.dtype), softness=softness),
        status=state.status,
        residual=end.residual.double(),
        running=end.running | ~end.failed,
    )


def rough_step(problem: Problem, state: Solution, done: int) -> Solution:
    doubts = max(0, done + 1 - DOUBTFUL_STEPS)
    equations = linearise(problem, state.point, STIFF_ROWS * min(1 + doubts, 3))
    direction = descend(equations.system, ROUGH_ITERATIONS[done])
    moved = advance(problem, state.point, equations, direction, keep_dual=done < DUAL_STEPS)
    goal = ROUGH_TOLERANCE if done < SURE_STEPS else LATE_TOLERANCE
    state = _concluded(problem, state, *moved, goal)
    if done >= SURE_STEPS - 1:
        state = _unless_cramped(problem, state)
    return _unless_hopeless(problem, state) if doubts else state


def fine_step(problem: Problem, state: Solution, done: int) -> Solution:
    doubts = max(0, done - 1)
    equations = linearise(problem, state.point, STIFF_ROWS * min(1 + doubts, 3))
    direction = descend(equations.system, FINE_ITERATIONS[done], mixed=True)
    moved = advance(problem, state.point, equations, direction, keep_dual=False)
    after = _concluded(problem, state, *moved, TOLERANCE)
    if done:
        after = _unless_cramped(problem, after)
    if not doubts:  # most trials are done by then, and the proofs cost half a step
        return after
    return _unless_collapsed(problem, state.point, equations, _unless_hopeless(problem, after))


def unless_a_point(problem: Problem, state: Solution) -> Solution:
    """Quick fast steps never ask whether the set has any width."""
    asked = _unless_collapsed(problem, state.point, linearise(problem, state.point, 0), state)
    return asked.where(state.status == Status.SOLVED, state)


def attempt_exactly(
    problem: Problem, state: Solution, limit: int, patient: bool = False
) -> Solution:
    """A few trials at a time, since each holds a large matrix."""
    at_once = max(1, DENSE_ENTRIES // dense_size(problem) ** 2)
    pending = state.running.nonzero()[:, 0]
    for trials in pending.split(at_once) if len(pending) else ():
        part = iterate(
            patient_step if patient else exact_step, problem.take(trials), state.take(trials), limit
        )
        state = state.put(trials, part)
    return state


def exact_step(problem: Problem, state: Solution, done: int) -> Solution:
    point, dense = state.point, dense_size(problem) <= LARGEST_DENSE
    equations = linearise(problem, point, EXACT_STIFF_ROWS if dense else LARGE_STIFF_ROWS)
    solve = factorise(equations.system) if dense else partial(descend, iterations=LARGE_ITERATIONS)
    equations = corrected(point, equations, solve(equations.system))
    direction = solve(equations.system)
    state = _concluded(problem, state, *advance(problem, point, equations, direction), TOLERANCE)
    return _unless_collapsed(problem, point, equations, _unless_empty(problem, state))


def patient_step(problem: Problem, state: Solution, done: int) -> Solution:
    """The reports stiffen no faster than the barriers lighten."""
    after = exact_step(problem, state, done)
    softness = after.point.softness.maximum(LIGHTENING * state.point.softness)
    return replace(after, point=replace(after.point, softness=softness))


def _concluded(
    problem: Problem, state: Solution, point: Point, residual: Tensor, goal: float
) -> Solution:
    centred = residual < goal
    status = torch.where(problem.relaxed, Status.RELAXED.value, Status.SOLVED.value)
    return Solution(
        point=point,
        status=status.masked_fill_(~centred, Status.FAILED.value),
        residual=residual,
        steps=state.steps + 1,
        running=~centred & (residual < torch.inf),
    )


def _unless_collapsed(
    problem: Problem, point: Point, equations: Linearisation, after: Solution
) -> Solution:
    """The state `after` a step from `point`, or that point if it is all that the reports leave."""
    missed = infeasibility(point, equations)
    fits = (missed < POINT_INFEASIBILITY) & ~problem.relaxed
    collapsed = fits & has_no_width(problem, point, equations)
    status = torch.full_like(after.status, Status.COLLAPSED.value)
    held = Solution(point, status, missed, after.steps, ~collapsed)
    return held.where(collapsed, after)


def _unless_cramped(problem: Problem, state: Solution) -> Solution:
    cramped = is_cramped(problem, state.point)
    status = state.status.masked_fill(cramped, Status.FAILED.value)
    return replace(state, status=status, running=state.running & ~cramped)


def _unless_hopeless(problem: Problem, state: Solution) -> Solution:
    jammed = (state.point.slack < JAMMED * problem.weights[..., None]).flatten(1).any(1)
    return _unless_empty(problem, replace(state, running=state.running & ~jammed))


def _unless_empty(problem: Problem, state: Solution) -> Solution:
    hopeless = proves_empty(problem, state.point) & ~problem.relaxed
    return replace(state, running=state.running & ~hopeless)
