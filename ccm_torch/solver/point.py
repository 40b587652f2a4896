"""The primal-dual iterate that the solver carries from step to step and round to round."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ccm_torch.core.batch import Batch
from ccm_torch.core.linalg import hermitian
from ccm_torch.solver.problem import Problem

FIRST_SLACK = 0.5
FIRST_SOFTNESS = 20.0  # times the final δ


@dataclass(frozen=True)
class Point(Batch):
    """C = G D Gᴴ and its dual Z = G⁻ᴴ D G⁻¹. The condition number of C never enters a step."""

    basis: Tensor  # G, (trials, antennas, antennas)
    diagonal: Tensor  # D, (trials, antennas); all ones at the centre
    slack: Tensor  # s, (trials, rounds, rivals)
    price: Tensor  # z, its multiplier
    cqi_price: Tensor  # ν, (trials, rounds)
    softness: Tensor  # δ, (trials, rounds), on its way down to the problem's
    trace_binds: Tensor  # (trials,)

    @classmethod
    def cold(cls, problem: Problem) -> Self:
        """C = I / N_A, before any round."""
        trials, _, _, antennas = problem.probes.shape
        diagonal = problem.weights.new_ones(trials, antennas)
        basis = torch.diag_embed(diagonal * antennas**-0.5).to(problem.probes.dtype)
        per_rival = diagonal.new_zeros(trials, 0, len(problem.gain_map.rivals))
        per_round = diagonal[:, :0]
        return cls(basis, diagonal, per_rival, per_rival, per_round, per_round, diagonal[:, 0] > 0)

    def grown(self, problem: Problem) -> Self:
        """With the rounds that `problem` has added, which need not be feasible.

        In a relaxed trial they start out soft: a contradiction at full stiffness jams the steps.
        """
        known = self.slack.shape[1]
        weights, goal = problem.weights[:, known:], problem.softness
        slack = weights.new_full((*weights.shape, self.slack.shape[2]), FIRST_SLACK)
        return replace(
            self,
            slack=torch.cat([self.slack, slack], 1),
            price=torch.cat([self.price, weights[..., None] / slack], 1),
            cqi_price=torch.cat([self.cqi_price, torch.zeros_like(weights)], 1),
            softness=torch.cat([self.softness, FIRST_SOFTNESS * goal[:, known:]], 1).maximum(goal),
        )

    @property
    def covariance(self) -> Tensor:
        return hermitian((self.basis * self.diagonal[:, None]) @ self.basis.mH)
