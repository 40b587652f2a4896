"""The energy of Y over the window: its Gaussian prior and the likelihood of the reports."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ccm_torch.core.linalg import as_reals
from ccm_torch.methods.inference.evidence import Evidence
from ccm_torch.methods.inference.likelihood import Likelihood
from ccm_torch.methods.inference.sampler import Chains, Mass, times


class Window:
    """The mass is the prior's precision plus a stiffness Λ, so a step takes only one product."""

    def __init__(self, likelihood: Likelihood, precision: Tensor, evidence: Evidence) -> None:
        ports = precision.shape[1] // evidence.record.rounds
        stiffness = evidence.stiffness.repeat_interleave(ports, 1)
        self.likelihood, self.precision = likelihood, precision
        self.mass = Mass.of(precision + torch.diag_embed(stiffness))
        self.inverse_mass = torch.bmm(self.mass.root.mH, self.mass.root)
        self.stiffness = stiffness.repeat_interleave(2, 1)[:, None, None]

    def at(self, evidence: Evidence, value: Tensor, with_energy: bool) -> Chains:
        fit, gradient, gains = self.likelihood.evaluate(value, evidence, with_energy)
        as_reals(gradient).addcmul_(as_reals(value), self.stiffness, value=-1)
        drift = times(gradient, self.inverse_mass).add_(value)
        if fit is None:
            return Chains(value, drift, gains, gains, gains)
        held = (as_reals(value).square() * self.stiffness).sum((1, 3))
        return Chains(value, drift, fit + self.mass.squared_norm(value) - held, fit, gains)

    def received(self, value: Tensor) -> Tensor:
        return value

    def excess(self, ends: Sequence[Chains]) -> Tensor:
        """P E[YᴴY] P − P for a row of Y, with P the prior's precision.

        By Stein's identity, E[YᴴY] = Σ + E[(Y − gΣ)ᴴ Y] for the gradient g and any Σ. With the
        inverse mass as Σ, the directions that no report sees add no noise.
        """
        stiffness = self.stiffness[:, 0, 0, ::2]
        values = torch.cat([one.value for one in ends], 2).flatten(1, 2)
        centres = torch.cat([one.value - one.drift for one in ends], 2).flatten(1, 2)
        # P Σ P − P = Λ Σ Λ − Λ
        excess = self.inverse_mass * (stiffness[:, :, None] * stiffness[:, None])
        excess.diagonal(dim1=1, dim2=2).sub_(stiffness)
        left, right = (torch.bmm(rows, self.precision) for rows in (centres, values))
        return excess.baddbmm_(left.mH, right, alpha=1 / values.shape[1])
