"""One round of sampling: the newest report is phased in, and then samples are drawn."""

from dataclasses import dataclass
from functools import partial
from typing import Protocol

import torch
from torch import Tensor

from ccm_torch.methods import tuning
from ccm_torch.methods.inference.evidence import Evidence
from ccm_torch.methods.inference.sampler import Chains, Mass, restart_stuck, trajectory
from ccm_torch.methods.protocols import Context


class Density(Protocol):
    mass: Mass

    def at(self, evidence: Evidence, value: Tensor, with_energy: bool) -> Chains: ...

    def received(self, value: Tensor) -> Tensor:
        """What the UE would have received of each pilot."""


@dataclass
class Sampling:
    context: Context
    evidence: Evidence
    step_size: Tensor
    steps: int  # per trajectory

    def warm_up(self, density: Density, value: Tensor, trajectories: int) -> Tensor:
        for done in range(trajectories):
            evidence = self._near(density, value).tempered(
                tuning.FIRST_SHARPNESS ** (1 - done / trajectories)
            )
            start = density.at(evidence, value, True)
            end = self._move(density, evidence, start)[0]
            value = end.value
        return restart_stuck(end, self.context.streams)

    def draw(
        self, density: Density, value: Tensor, trajectories: int
    ) -> tuple[Tensor, list[Chains]]:
        """Samples as (trials, samples, rank, size), and the chains after each trajectory."""
        evidence, samples, ends = self._near(density, value), [], []
        chains = density.at(evidence, value, True)
        for _ in range(trajectories):
            chains, halfway = self._move(density, evidence, chains)
            ends.append(chains)
            samples += [halfway, chains.value]
        return torch.cat(samples, 2).transpose(1, 2).contiguous(), ends

    def _move(self, density: Density, evidence: Evidence, chains: Chains) -> tuple[Chains, Tensor]:
        target, streams = partial(density.at, evidence), self.context.streams
        chains, halfway, self.step_size = trajectory(
            target, chains, self.step_size, density.mass, streams, self.steps
        )
        return chains, halfway

    def _near(self, density: Density, value: Tensor) -> Evidence:
        if self.evidence.record.max_rank == 1:
            return self.evidence
        return self.evidence.with_layers(self.context, density.received(value))
