"""A recorded log solved once, at its end, with the status that each round would have had."""

from dataclasses import replace

import torch
from torch import Tensor

from ccm_torch.core.status import Status
from ccm_torch.solver.attempts import Solution
from ccm_torch.solver.centre import solve_centre
from ccm_torch.solver.point import RIVAL_LEVEL, Point
from ccm_torch.solver.problem import Problem


def solve_log(problem: Problem) -> tuple[Solution, Tensor]:
    """The last centre, and the status per trial and round.

    Reports only accumulate. So a trial is solved up to some round, which bisection finds, and has
    its last status from there on.
    """
    solution = solve_centre(problem, Point.cold(problem))
    rounds = torch.arange(problem.reported.shape[1], device=solution.status.device)
    settled = (solution.status == Status.SOLVED) | solution.failed
    unsolved = torch.full_like(solution.steps, len(rounds))
    solved = unsolved * settled
    while (open_ := unsolved - solved > 1).any():
        # Contradictions mostly come early, where a look is cheap.
        probed = ((solved + unsolved) // 2).minimum(2 * solved + 4) * open_
        start = _first_rounds(problem, probed)
        fits = solve_centre(start, Point.cold(start), open_).status == Status.SOLVED
        solved, unsolved = probed.where(open_ & fits, solved), probed.where(open_ & ~fits, unsolved)
    by_round = torch.where(rounds < solved[:, None], Status.SOLVED.value, solution.status[:, None])
    return solution, by_round


def _first_rounds(problem: Problem, counts: Tensor) -> Problem:
    """With easy weights, which have no bearing on whether a covariance fits."""
    longest = int(counts.max())
    kept = torch.arange(longest, device=counts.device) < counts[:, None]
    return replace(
        problem,
        probes=problem.probes[:, :longest] * kept[..., None, None],
        weights=torch.full_like(problem.weights[:, :longest], RIVAL_LEVEL),
        reported=problem.reported[:, :longest] & kept,
    ).relaxing(problem.relaxed)
