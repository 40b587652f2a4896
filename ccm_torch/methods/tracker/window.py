"""The energy of Y over the window: its Gaussian prior and the likelihood of the reports."""

import torch
from torch import Tensor

from ccm_torch.core.linalg import as_reals
from ccm_torch.methods.inference.evidence import Evidence
from ccm_torch.methods.inference.likelihood import Likelihood
from ccm_torch.methods.inference.sampler import Chains, Whitening, times


class Window:
    """The mass is the prior's precision plus a stiffness Λ, so its energy is |x|² − YΛYᴴ."""

    def __init__(self, likelihood: Likelihood, precision: Tensor, evidence: Evidence) -> None:
        ports = precision.shape[1] // evidence.record.rounds
        stiffness = evidence.stiffness.repeat_interleave(ports, 1)
        self.likelihood = likelihood
        self.whitening = Whitening.of(precision + torch.diag_embed(stiffness))
        self.stiffness = stiffness.repeat_interleave(2, 1)[:, None, None]

    def at(self, evidence: Evidence, position: Tensor, with_energy: bool) -> Chains:
        value = times(position, self.whitening.inverse)
        fit, gradient, gains = self.likelihood.evaluate(value, evidence, with_energy)
        held = as_reals(value) * self.stiffness
        as_reals(gradient).sub_(held)
        gradient = times(gradient, self.whitening.inverse_adjoint).add_(position)
        if fit is None:
            return Chains(position, value, gradient, gains, gains)
        belief = (as_reals(position).square() - held * as_reals(value)).sum((1, 3))
        return Chains(position, value, gradient, fit + belief, gains)

    def received(self, value: Tensor) -> Tensor:
        return value
