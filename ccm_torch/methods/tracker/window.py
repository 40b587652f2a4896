"""The energy of Y over the window: its Gaussian prior and the likelihood of the reports."""

from collections.abc import Sequence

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
        self.likelihood, self.precision = likelihood, precision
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

    def excess(self, ends: Sequence[Chains]) -> Tensor:
        """P E[YᴴY] P − P for a row of Y, with P the prior's precision.

        By Stein's identity, E[YᴴY] = Σ + E[(Y − gΣ)ᴴ Y] for the gradient g and any Σ. With the
        inverse mass as Σ, the directions that no report sees add no noise.
        """
        whitening, stiffness = self.whitening, self.stiffness[:, 0, 0, ::2]
        values = torch.cat([one.value for one in ends], 2).flatten(1, 2)
        centres = torch.cat([one.position - one.gradient for one in ends], 2).flatten(1, 2)
        centres = torch.bmm(centres, whitening.inverse)
        held = whitening.inverse * stiffness[:, None]
        excess = torch.bmm(held.mH, held)  # P Σ P − P = Λ Σ Λ − Λ
        excess.diagonal(dim1=1, dim2=2).sub_(stiffness)
        left, right = (torch.bmm(rows, self.precision) for rows in (centres, values))
        return excess.baddbmm_(left.mH, right, alpha=1 / values.shape[1])
