"""One round of sampling: the newest report is phased in, and then samples are drawn."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Generic, Protocol, Self, TypeVar

import torch
from torch import Tensor

from ccm_torch.methods import tuning
from ccm_torch.methods.inference.sampler import Chains, Mass, restart_stuck, trajectory
from ccm_torch.methods.protocols import Context


class Weighed(Protocol):
    """Reports, with how far each is trusted."""

    @property
    def stiffness(self) -> Tensor: ...

    def tempered(self, share: float) -> Self: ...

    def near(self, context: Context, received: Callable[[], Tensor]) -> Self:
        """Ready for chains that are about to move from what they have `received`."""


Reports = TypeVar("Reports", bound=Weighed)
Taken = TypeVar("Taken", bound=Weighed, contravariant=True)


class Density(Protocol[Taken]):
    mass: Mass

    def at(self, evidence: Taken, value: Tensor, with_energy: bool) -> Chains: ...

    def received(self, value: Tensor) -> Tensor:
        """What the UE would have received of each pilot."""


@dataclass
class Sampling(Generic[Reports]):
    context: Context
    evidence: Reports
    step_size: Tensor
    steps: int  # per trajectory

    def warm_up(self, density: Density[Reports], value: Tensor, trajectories: int) -> Tensor:
        for done in range(trajectories):
            evidence = self._near(density, value).tempered(
                tuning.FIRST_SHARPNESS ** (1 - done / trajectories)
            )
            start = density.at(evidence, value, True)
            end = self._move(density, evidence, start)[0]
            value = end.value
        return restart_stuck(end, self.context.streams)

    def draw(
        self, density: Density[Reports], value: Tensor, trajectories: int
    ) -> tuple[Tensor, list[Chains]]:
        """Samples as (trials, samples, rank, size), and the chains after each trajectory."""
        evidence, samples, ends = self._near(density, value), [], []
        chains = density.at(evidence, value, True)
        for _ in range(trajectories):
            chains, halfway = self._move(density, evidence, chains)
            ends.append(chains)
            samples += [halfway, chains.value]
        return torch.cat(samples, 2).transpose(1, 2).contiguous(), ends

    def _move(
        self, density: Density[Reports], evidence: Reports, chains: Chains
    ) -> tuple[Chains, Tensor]:
        target, streams = partial(density.at, evidence), self.context.streams
        chains, halfway, self.step_size = trajectory(
            target, chains, self.step_size, density.mass, streams, self.steps
        )
        return chains, halfway

    def _near(self, density: Density[Reports], value: Tensor) -> Reports:
        return self.evidence.near(self.context, partial(density.received, value))
