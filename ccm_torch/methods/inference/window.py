"""The energy of Y over the window: its Gaussian prior and the likelihood of the reports."""

from collections.abc import Sequence
from functools import cached_property
from typing import Generic, Protocol

import torch
from torch import Tensor

from ccm_torch.core.linalg import as_reals
from ccm_torch.methods.inference.rounds import Reports, Taken
from ccm_torch.methods.inference.sampler import Chains, Mass, times


class Fit(Protocol[Taken]):
    def evaluate(
        self, received: Tensor, evidence: Taken, with_energy: bool
    ) -> tuple[Tensor | None, Tensor, Tensor]: ...


class Window(Generic[Reports]):
    """The mass is the prior's precision plus a stiffness Λ, so a step takes only one product.

    A trial may have several precisions, each for a group of its rows.
    """

    def __init__(self, likelihood: Fit[Reports], precision: Tensor, evidence: Reports) -> None:
        by_round = evidence.stiffness
        stiffness = by_round.repeat_interleave(precision.shape[1] // by_round.shape[1], 1)
        self.diagonal = stiffness.repeat_interleave(len(precision) // len(stiffness), 0)
        self.likelihood, self.precision = likelihood, precision
        self.mass = Mass.of(precision + torch.diag_embed(self.diagonal))
        self.inverse_mass = torch.bmm(self.mass.root.mH, self.mass.root)
        self.stiffness = stiffness.repeat_interleave(2, 1)[:, None, None]

    def at(self, evidence: Reports, value: Tensor, with_energy: bool) -> Chains:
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
        shape = (len(self.precision), -1, self.precision.shape[1])
        values = torch.cat([one.value for one in ends], 2).view(shape)
        centres = torch.cat([one.value - one.drift for one in ends], 2).view(shape)
        left, right = (torch.bmm(rows, self.precision) for rows in (centres, values))
        return self.information.baddbmm(left.mH, right, beta=-1, alpha=1 / values.shape[1])

    @cached_property
    def information(self) -> Tensor:
        """P − P Σ P = Λ − Λ Σ Λ: about how much of the prior's doubt the reports remove."""
        removed = self.inverse_mass * -(self.diagonal[:, :, None] * self.diagonal[:, None])
        removed.diagonal(dim1=1, dim2=2).add_(self.diagonal)
        return removed
