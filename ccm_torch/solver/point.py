"""The primal-dual iterate that the solver carries from step to step and round to round."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ccm_torch.core.batch import Batch
from ccm_torch.core.linalg import abs2, hermitian, identity_like, inverse_cholesky
from ccm_torch.solver.problem import Problem

FIRST_SLACK = 0.6
FIRST_GIVE = 0.4  # the least with which a relaxed trial's new report starts out
COLD_SOFTNESS = 1e-3
RIVAL_LEVEL = 0.1  # the weight of a rival that matches a weight of 1 on log det C


@dataclass(frozen=True)
class Point(Batch):
    """C = G D Gᴴ and its dual Z = G⁻ᴴ D G⁻¹. The condition number of C never enters a step."""

    basis: Tensor  # G, (trials, antennas, antennas)
    diagonal: Tensor  # D, (trials, antennas); all ones at the centre
    slack: Tensor  # s, (trials, rounds, rivals)
    price: Tensor  # z, its multiplier
    cqi_price: Tensor  # ν, (trials, rounds, 1)
    trace_price: Tensor  # (trials,)
    level: Tensor  # μ, (trials, 1, 1): lighter barriers weigh this much for now; 0 in the end
    softness: Tensor  # δ, (trials, rounds, 1), on its way down to the problem's
    trace_binds: Tensor  # (trials,)

    @classmethod
    def cold(cls, problem: Problem) -> Self:
        """C = I / N_A, before any round."""
        trials, _, _, antennas = problem.probes.shape
        diagonal = problem.weights.new_ones(trials, antennas)
        per_rival = diagonal.new_zeros(trials, 0, len(problem.gain_map.rivals))
        per_round = diagonal.new_zeros(trials, 0, 1)
        return cls(
            basis=torch.diag_embed(diagonal * antennas**-0.5).to(problem.probes.dtype),
            diagonal=diagonal,
            slack=per_rival,
            price=per_rival,
            cqi_price=per_round,
            trace_price=diagonal.new_zeros(trials),
            level=diagonal.new_zeros(trials, 1, 1),
            softness=per_round,
            trace_binds=diagonal[:, 0] > 0,
        )

    @classmethod
    def balanced(cls, problem: Problem) -> Self:
        """A cold start with all barriers equally heavy, in which C already gives way to them."""
        start = cls.cold(problem).grown(problem)
        level = (problem.weights.amax(1) / RIVAL_LEVEL).clamp_min(1)[:, None, None]
        price = RIVAL_LEVEL / start.slack
        spread = problem.probes.shape[-1] * identity_like(start.basis)
        dual = problem.weighted_rivals(price) + spread
        start = replace(
            start,
            basis=(inverse_cholesky(dual).mH * level**-0.25).contiguous(),
            diagonal=start.diagonal * level[:, 0].sqrt(),
            price=price * level,
            level=level,
        )
        return start.softened(problem)

    def softened(self, problem: Problem) -> Self:
        """With every report soft for now, so that the steps do not jam."""
        softness = COLD_SOFTNESS / self.level.clamp_min(1)
        return replace(self, softness=problem.softness.maximum(softness))

    def weights(self, problem: Problem) -> Tensor:
        """ω at this point's level: (trials, rounds, 1)."""
        return problem.weights[..., None].maximum(RIVAL_LEVEL * self.level)

    def grown(self, problem: Problem) -> Self:
        """With the rounds that `problem` has added, which need not be feasible.

        In a relaxed trial they start out soft: a contradiction at full stiffness jams the steps.
        """
        known, goal = self.slack.shape[1], problem.softness
        weights = problem.weights[:, known:, None]
        slack = weights.new_full((*weights.shape[:2], self.slack.shape[2]), FIRST_SLACK)
        first = (FIRST_GIVE * problem.relaxed[:, None] / problem.push[:, known:])[..., None]
        return replace(
            self,
            slack=torch.cat([self.slack, slack], 1),
            price=torch.cat([self.price, weights / slack], 1),
            cqi_price=torch.cat([self.cqi_price, torch.zeros_like(weights)], 1),
            softness=torch.cat([self.softness, first], 1).maximum(goal),
        )

    def anticipating(self, problem: Problem) -> Self:
        """A centre that has `grown` by a round, with Z moved to where log det C alone would put it.

        The new report's gain is g, not 1, so Z will scale by about g along its beam. Told so, the
        first step goes most of the way. C stays, since it meets the earlier reports.
        """
        root = self.basis * self.diagonal.sqrt()[:, None]
        beam = torch.bmm(problem.reported_beams[:, -1:], root)
        firm = problem.reported[:, -1] & ~problem.relaxed
        gain = abs2(beam).sum(2, keepdim=True).where(firm[:, None, None], 1.0)
        # A Householder reflection makes that beam the first axis.
        mirror = beam * gain.rsqrt()
        mirror[..., 0] += (1j * mirror[..., 0].angle()).exp()
        mirror *= abs2(mirror).sum(2, keepdim=True).rsqrt()
        basis = root.baddbmm(torch.bmm(root, mirror.mH), mirror, alpha=-2)
        basis[..., :1] *= gain**-0.25
        diagonal = pad(gain[:, 0].sqrt(), (0, basis.shape[2] - 1), value=1)
        cqi_price = torch.cat([self.cqi_price[:, :-1], 1 - 1 / gain], 1)
        return replace(self, basis=basis, diagonal=diagonal, cqi_price=cqi_price)

    @property
    def covariance(self) -> Tensor:
        return hermitian(torch.bmm(self.basis * self.diagonal[:, None], self.basis.mH))
