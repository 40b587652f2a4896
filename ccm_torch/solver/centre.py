"""The driver: a fast attempt for all trials, and safeguards for the few that need them."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ccm_torch.core.batch import all_finite
from ccm_torch.core.status import Status
from ccm_torch.solver.attempts import Solution, attempt_exactly, attempt_fast, unless_a_point
from ccm_torch.solver.point import RIVAL_LEVEL, Point
from ccm_torch.solver.problem import Problem
from ccm_torch.solver.verdicts import FAINTEST_REPORTS, ROUNDING, proves_empty, trace_lower_bound

HEAVIEST_FAST = 100.0  # single precision cannot balance barriers whose ω is over this
HEAVIEST_COLD = 10.0
NEAR = 0.9  # a KKT residual under this follows a full step
WARM_STEPS, COLD_STEPS = 20, 100


def solve_centre(problem: Problem, start: Point, wanted: Tensor | None = None) -> Solution:
    """The centre of each `wanted` trial, from `start`. Other trials, and failures, keep `start`.

    Exact reports are relaxed only on proof that no covariance fits them. Noisy ones are relaxed as
    soon as the fast steps find no centre with room around it. The work is bounded.
    """
    # Inference mode makes each of the many small operations cheaper. The copy is an ordinary one.
    with torch.inference_mode():
        solution = _solve(problem, start, wanted)
    return solution.clone()


def lightened(problem: Problem) -> Problem:
    """The same feasible set, with weights that are easy to solve."""
    return replace(problem, weights=torch.full_like(problem.weights, RIVAL_LEVEL))


def has_room(problem: Problem, wanted: Tensor) -> Tensor:
    """Whether the set of each `wanted` trial is shown to be more than a point."""
    easy = lightened(problem)
    return solve_centre(easy, Point.cold(easy), wanted).status == Status.SOLVED


def _solve(problem: Problem, start: Point, wanted: Tensor | None) -> Solution:
    lower_bound = trace_lower_bound(problem)
    usable = all_finite(problem.probes) & all_finite(problem.weights)
    usable &= lower_bound * problem.probes.shape[-1] >= FAINTEST_REPORTS
    wanted = usable if wanted is None else wanted & usable
    problem = problem.relaxing(lower_bound > 1 + ROUNDING)
    held = start.grown(problem)
    one_more = held.slack.shape[1] == start.slack.shape[1] + 1
    first = held.anticipating(problem) if one_more else held
    solution = Solution.unsolved(held).restarted(first, wanted & _is_light(problem, start))
    solution = attempt_fast(problem, solution)
    if not one_more or _may_fix_every_unknown(problem):
        solution = unless_a_point(problem, solution)
    if (wanted & solution.failed).any():
        solution = _unless_cornered(problem, _safeguard(problem, start, solution, wanted))
    return replace(solution, point=held.where(solution.failed, solution.point))


def _may_fix_every_unknown(problem: Problem) -> bool:
    """With fewer reports a point has low rank. The steps to it are many, and those do ask."""
    _, rounds, _, antennas = problem.probes.shape
    return rounds + problem.known_trace >= antennas**2


def _safeguard(problem: Problem, start: Point, solution: Solution, wanted: Tensor) -> Solution:
    """The second pass is for the trials that the first proves contradictory."""
    for _ in range(2):
        refuted = wanted & solution.failed & ~problem.relaxed
        refuted &= problem.noisy | proves_empty(problem, solution.point)
        problem = problem.relaxing(refuted)
        warm, light = start.grown(problem), wanted & _is_light(problem, start)
        solution = attempt_fast(problem, solution.restarted(warm, refuted & light))
        if not (wanted & solution.failed).any():
            break
        # The fast steps may have stalled just short of the centre, or jammed far from it.
        nearest = solution.point.where(solution.residual < NEAR, warm.softened(problem))
        solution = attempt_exactly(problem, solution.restarted(nearest, light), WARM_STEPS)
        open_ = wanted & (problem.relaxed | ~proves_empty(problem, solution.point))
        if (open_ & solution.failed).any():
            cold = solution.restarted(Point.balanced(problem), open_)
            solution = attempt_exactly(problem, cold, _cold_steps(problem))
            solution = _with_any_proof(problem, solution, wanted & ~problem.relaxed)
        wanted = wanted & solution.failed & ~problem.relaxed & proves_empty(problem, solution.point)
        if not wanted.any():
            break
    return solution


def _with_any_proof(problem: Problem, solution: Solution, wanted: Tensor) -> Solution:
    """Reports that stiffen quickly can jam the steps short of proving the set empty."""
    unproved = wanted & ~proves_empty(problem, solution.point)
    cold = solution.restarted(Point.balanced(problem), unproved)
    point = attempt_exactly(problem, cold, _cold_steps(problem), patient=True).point
    proved = cold.running & proves_empty(problem, point)
    return replace(solution, point=point.where(proved, solution.point))


def _cold_steps(problem: Problem) -> int:
    """A barrier method's steps grow with the root of its constraints, and so of a long log's."""
    return math.isqrt(COLD_STEPS * max(COLD_STEPS, problem.probes.shape[1]))


def _unless_cornered(problem: Problem, solution: Solution) -> Solution:
    """Heavy weights can pin the centre in a corner of a wide set, which then looks like a point."""
    doubted = (solution.status == Status.COLLAPSED) & (problem.heaviest >= HEAVIEST_FAST)
    if not doubted.any():
        return solution
    wide = has_room(problem, doubted)
    return replace(solution, status=solution.status.masked_fill(wide, Status.SOLVED.value))


def _is_light(problem: Problem, start: Point) -> Tensor:
    """From far away, fast steps reach only the centres of barriers as light as the paper's."""
    heaviest = HEAVIEST_FAST if start.slack.shape[1] else HEAVIEST_COLD
    return problem.heaviest < heaviest
