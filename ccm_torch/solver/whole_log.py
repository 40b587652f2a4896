"""A recorded log solved once, at its end, with the status that each round would have had."""

import torch
from torch import Tensor

from ccm_torch.core.status import Status
from ccm_torch.solver.attempts import Solution
from ccm_torch.solver.centre import lightened, solve_centre
from ccm_torch.solver.point import Point
from ccm_torch.solver.problem import Problem


def solve_log(problem: Problem) -> tuple[Solution, Tensor]:
    """The last centre, and the status per trial and round.

    Reports only accumulate. So a trial is solved up to some round, and has its last status from
    there on.
    """
    solution, solved = _noisy_log(problem) if problem.noisy.any() else _exact_log(problem)
    rounds = torch.arange(problem.reported.shape[1], device=solved.device)
    by_round = torch.where(rounds < solved[:, None], Status.SOLVED.value, solution.status[:, None])
    return solution, by_round


def _exact_log(problem: Problem) -> tuple[Solution, Tensor]:
    """Also the count of solved rounds, by bisection."""
    solution = solve_centre(problem, Point.cold(problem))
    settled = (solution.status == Status.SOLVED) | solution.failed
    unsolved = torch.full_like(solution.steps, problem.reported.shape[1])
    solved = unsolved * settled
    easy = lightened(problem)  # the weights have no bearing on whether a covariance fits
    while (open_ := unsolved - solved > 1).any():
        # Contradictions mostly come early, where a look is cheap.
        probed = ((solved + unsolved) // 2).minimum(2 * solved + 4) * open_
        start = easy.first_rounds(probed)
        fits = solve_centre(start, Point.cold(start), open_).status == Status.SOLVED
        solved, unsolved = probed.where(open_ & fits, solved), probed.where(open_ & ~fits, unsolved)
    return solution, solved


def _noisy_log(problem: Problem) -> tuple[Solution, Tensor]:
    """Round by round like a study, for as long as any trial stays unrelaxed."""
    point, solved = Point.cold(problem), torch.zeros_like(problem.relaxed, dtype=torch.int64)
    open_ = torch.ones_like(problem.relaxed)
    for done, reported in enumerate(problem.reported.unbind(1), 1):
        so_far = problem.first_rounds(torch.full_like(solved, done))
        solution = solve_centre(so_far, point, open_ & reported)
        open_ = open_ & ((solution.status == Status.SOLVED) | ~reported)
        point, solved = solution.point, solved + open_
        if not open_.any():
            break
    problem = problem.relaxing(~open_)
    cold = Point.cold(problem)
    return solve_centre(problem, point.grown(problem).where(open_, cold.grown(problem))), solved
