"""The posterior of one round, prior times likelihood, and how its samples are drawn."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ccm_torch.methods.model.evidence import Evidence
from ccm_torch.methods.model.layers import Shortlists
from ccm_torch.methods.model.likelihood import Likelihood
from ccm_torch.methods.model.process import Process
from ccm_torch.methods.model.sampler import Chains, trajectory, without_stuck

Noise = Sequence[tuple[Tensor, Tensor]]  # the momentum and the lottery of each trajectory


@dataclass(frozen=True)
class Posterior:
    """A `Target` of the sampler."""

    process: Process
    likelihood: Likelihood
    evidence: Evidence
    shortlists: Shortlists | None = None

    def __call__(self, value: Tensor, with_energy: bool) -> Chains:
        amplitudes = self.process.amplitudes(value)
        fit = self.likelihood.fit(amplitudes, self.evidence, self.shortlists, with_energy)
        energy = None if fit.energy is None else fit.energy + self.process.energy(value, amplitudes)
        return Chains(value, self.process.slope(value, amplitudes, fit.slope), energy)

    def near(self, value: Tensor) -> Self:
        """With the rival codewords that matter to chains which start there."""
        if self.evidence.record.max_rank == 1:
            return self
        amplitudes = self.process.amplitudes(value)
        return replace(self, shortlists=self.likelihood.shortlists(amplitudes, self.evidence))

    def log_gains(self, value: Tensor) -> Tensor:
        amplitudes = self.process.amplitudes(value)
        return self.likelihood.fit(amplitudes, self.evidence, self.shortlists, False).log_gains

    def warmed_up(self, value: Tensor, step_size: Tensor, noise: Noise) -> tuple[Tensor, Tensor]:
        """The values and the step size, after phasing in the newest report, which few fit yet."""
        for turn, drawn in enumerate(noise, 1):
            evidence = self.evidence.tempered((turn / (len(noise) + 1)) ** 2)
            target = replace(self, evidence=evidence).near(value)
            _, end, step_size = trajectory(target, target(value, True), step_size, *drawn)
            value = without_stuck(end)
        return value, step_size

    def sampled(self, value: Tensor, step_size: Tensor, noise: Noise) -> tuple[Chains, Tensor]:
        """Two samples of each chain per trajectory, side by side and the newest last."""
        chains, samples = self(value, True), []
        for drawn in noise:
            halfway, chains, step_size = trajectory(self, chains, step_size, *drawn)
            samples += [halfway, chains]
        values, slopes = zip(*((one.value, one.slope) for one in samples), strict=True)
        return Chains(torch.cat(values, 2), torch.cat(slopes, 2)), step_size
