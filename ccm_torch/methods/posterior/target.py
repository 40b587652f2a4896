"""The energy of a fixed channel H: its prior and the likelihood of all reports."""

import torch
from torch import Tensor

from ccm_torch.core.linalg import as_reals
from ccm_torch.methods import tuning
from ccm_torch.methods.inference.evidence import Evidence
from ccm_torch.methods.inference.likelihood import Likelihood
from ccm_torch.methods.inference.sampler import Chains, Mass, times
from ccm_torch.methods.posterior.prior import Prior, TrialPrior


class Posterior:
    """Under a mass matrix fitted to `channels`."""

    def __init__(
        self,
        likelihood: Likelihood,
        prior: Prior,
        trial: TrialPrior,
        evidence: Evidence,
        channels: Tensor,
    ) -> None:
        self.likelihood, self.prior, self.trial = likelihood, prior, trial
        self.pilots = evidence.record.columns
        self.pilots_adjoint = self.pilots.mH.resolve_conj()
        self.mass = Mass.of(self._mass(evidence, channels))

    def _mass(self, evidence: Evidence, channels: Tensor) -> Tensor:
        _, rank, _, antennas = channels.shape
        beams = self.prior.beams.to(torch.complex128)
        even = rank * antennas * len(beams) / beams.shape[1]  # the Gaussian term, per beam
        slope = self.prior.evaluate(channels, self.trial, False).slope.mean((1, 2))
        block = (
            beams * ((slope + even).clamp_min(0) + tuning.BASE_MASS * even)[:, None]
        ) @ beams.mH
        roots = evidence.record.pilots * evidence.stiffness.sqrt()[..., None, None]
        roots = roots.flatten(1, 2).to(beams.dtype)
        mass = roots.mT @ roots.conj()
        mass[:, : len(beams), : len(beams)] += block
        mass[:, len(beams) :, len(beams) :] += block
        precision, present = self.trial.precision, self.trial.has_history
        if precision is None or present is None:
            return mass
        return mass + precision * present.any(1)[:, None, None]

    def received(self, value: Tensor) -> Tensor:
        return times(value, self.pilots)

    def at(self, evidence: Evidence, value: Tensor, with_energy: bool) -> Chains:
        trials, rank, chains, antennas = value.shape
        channels, precision = value, self.trial.precision
        fit, fit_gradient, gains = self.likelihood.evaluate(
            self.received(channels), evidence, with_energy
        )
        belief = self.prior.evaluate(channels, self.trial, with_energy)
        pulled = channels * (rank * antennas)
        if precision is not None and self.trial.has_history is not None:
            takes = self.trial.has_history[:, None, :, None]
            pulled = torch.where(takes, times(channels, precision), pulled)
        gradient = belief.gradient.add_(pulled).view(trials, -1, antennas)
        gradient.baddbmm_(fit_gradient.reshape(trials, rank * chains, -1), self.pilots_adjoint)
        # In two products, as the inverse mass itself is too ill-conditioned for single precision.
        drift = torch.bmm(torch.bmm(gradient, self.mass.root_adjoint), self.mass.root).view_as(
            value
        )
        if fit is None or belief.energy is None:
            return Chains(channels, drift, gains, gains, gains)
        gaussian = (as_reals(pulled) * as_reals(channels)).sum((1, 3))
        return Chains(channels, drift, fit + belief.energy + gaussian, fit, gains)
