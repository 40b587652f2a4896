"""Centre problems made from simulated reports, for the batched solver and for its references."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ccm_torch.core.batch import Batch
from ccm_torch.core.devices import CPU
from ccm_torch.core.linalg import abs2, inverse_cholesky, polar_factor, squared_norm
from ccm_torch.core.streams import Streams
from ccm_torch.nr.atoms import GainMap
from ccm_torch.nr.panel import Panel
from ccm_torch.nr.type1 import codewords
from ccm_torch.solver.attempts import Solution
from ccm_torch.solver.centre import solve_centre
from ccm_torch.solver.point import Point
from ccm_torch.solver.problem import Problem
from ccm_torch.solver.reference import Instance


@dataclass(frozen=True)
class Sample(Batch):
    """Exact reports on random pilots, from rank-2 Rayleigh channels with tr C = 1."""

    pilots: Tensor  # (trials, rounds, antennas, ports)
    pmi: Tensor
    cqi: Tensor
    ports: Panel
    trace_bound: float

    @classmethod
    def draw(
        cls, trials: int, rounds: int, antennas: int, ports: Panel, trace_bound: float = 1.0
    ) -> "Sample":
        streams = Streams(0, "sample", range(trials), CPU)
        channel = streams.normal(2, antennas)
        channel = channel * squared_norm(channel).rsqrt()[:, None, None]
        # The paper's scale: these pilots whiten the first estimate, I / N_A.
        pilots = polar_factor(streams.normal(rounds, antennas, ports.size)) * antennas**0.5
        cqi, pmi = abs2(channel[:, None] @ pilots @ codewords(ports)).sum(2).max(-1)
        return cls(pilots, pmi, cqi, ports, trace_bound)

    def instance(self, trial: int) -> Instance:
        """Like the solver, it works in units of b."""
        parts = (self.pilots[trial], self.pmi[trial], self.cqi[trial] / self.trace_bound)
        pilots, pmi, cqi = (part.numpy() for part in parts)
        return Instance(pilots, pmi, cqi, codewords(self.ports).numpy())

    def problem(self, device: torch.device) -> Problem:
        trials, _, antennas, _ = self.pilots.shape
        problem = Problem.empty(trials, antennas, GainMap.of(self.ports, device), 0.1)
        parts = (self.pilots, self.pmi, self.cqi / self.trace_bound, self.cqi > 0)
        for report in zip(*(part.to(device).unbind(1) for part in parts), strict=True):
            problem = problem.with_report(*report)
        return problem

    def solve(self, device: torch.device) -> Solution:
        """From a cold start."""
        problem = self.problem(device)
        return solve_centre(problem, Point.cold(problem))


def relative_error(found: Tensor, exact: Tensor) -> float:
    """The largest ‖C^(−1/2) (`found` − C) C^(−1/2)‖_F among the trials, for C = `exact`.

    The weak directions count as much as the strong ones, since the paper's pilots probe those.
    """
    whitener = inverse_cholesky(exact.reshape(-1, *exact.shape[-2:]))
    return float(squared_norm(whitener @ (found.cpu() - exact) @ whitener.mH).sqrt().max())
