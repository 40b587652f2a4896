"""Hamiltonian Monte Carlo on complex (trials, rank, chains, size), in whitened coordinates."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ccm_torch.core.linalg import as_reals, finite_or_identity, identity_like
from ccm_torch.core.streams import Streams
from ccm_torch.methods import tuning


@dataclass(frozen=True)
class Chains:
    position: Tensor  # whitened
    value: Tensor  # what the position stands for
    gradient: Tensor  # half that of the energy, in the position
    energy: Tensor  # (trials, chains)
    gains: Tensor  # (trials, chains, rounds): of the reported codewords

    def where(self, mask: Tensor, otherwise: Self) -> Self:
        wide = mask[:, None, :, None]
        return type(self)(
            torch.where(wide, self.position, otherwise.position),
            torch.where(wide, self.value, otherwise.value),
            torch.where(wide, self.gradient, otherwise.gradient),
            torch.where(mask, self.energy, otherwise.energy),
            torch.where(mask[..., None], self.gains, otherwise.gains),
        )

    def copies(self, donors: Tensor) -> Self:
        arrays = (self.position, self.value, self.gradient)
        position, value, gradient = (a.take_along_dim(donors[:, None, :, None], 2) for a in arrays)
        gains = self.gains.take_along_dim(donors[..., None], 1)
        return type(self)(position, value, gradient, self.energy.gather(1, donors), gains)


# The chains at a position. Their energy may be left out unless the flag asks for it.
Target = Callable[[Tensor, bool], Chains]


def times(rows: Tensor, matrices: Tensor) -> Tensor:
    """Every row of every chain times its trial's matrix."""
    trials, rank, chains, size = rows.shape
    product = torch.bmm(rows.view(trials, rank * chains, size), matrices)
    return product.view(trials, rank, chains, matrices.shape[2])


@dataclass(frozen=True)
class Whitening:
    """value = position · L⁻¹, for a mass matrix L Lᴴ."""

    factor: Tensor
    inverse: Tensor
    inverse_adjoint: Tensor

    @classmethod
    def of(cls, mass: Tensor) -> Self:
        factor = torch.linalg.cholesky_ex(finite_or_identity(mass)).L
        inverse = torch.linalg.solve_triangular(factor, identity_like(factor), upper=False)
        factor, inverse = factor.to(torch.complex64), inverse.to(torch.complex64)
        return cls(factor, inverse, inverse.mH.resolve_conj())


def trajectory(
    target: Target, start: Chains, step_size: Tensor, streams: Streams, steps: int
) -> tuple[Chains, Tensor, Tensor]:
    """One accepted or rejected move of every chain.

    Also gives the values halfway, which serve as further samples, and the steered step size.
    """
    kind = start.position.dtype
    momentum = as_reals(streams.normal(*start.position.shape[1:], dtype=kind))
    jitter, lottery = streams.uniform(2, start.energy.shape[1]).float().unbind(1)
    step = (step_size[:, None] * (0.6 + 0.8 * jitter))[:, None, :, None]
    before = start.energy + momentum.square().sum((1, 3))

    end, halfway, position = start, start.value, start.position.clone()
    moving = as_reals(position)
    for done in range(1, steps + 1):
        momentum.addcmul_(as_reals(end.gradient), step, value=-1 if done > 1 else -0.5)
        moving.addcmul_(momentum, step)
        end = target(position, done == steps)
        halfway = end.value if done == steps // 2 else halfway
    momentum.addcmul_(as_reals(end.gradient), step, value=-0.5)

    after = end.energy + momentum.square().sum((1, 3))
    acceptance = (before - after).clamp_max(0).exp().nan_to_num(0)
    steering = (0.5 * (acceptance.mean(1) - tuning.TARGET_ACCEPTANCE)).exp()
    accepted = lottery < acceptance
    halfway = torch.where(accepted[:, None, :, None], halfway, start.value)
    return end.where(accepted, start), halfway, (step_size * steering).clamp(1e-4, 1.0)


def restart_stuck(chains: Chains, streams: Streams) -> Chains:
    """Replace each chain that is far worse than the rest by a copy from the better half."""
    _, rank, count, size = chains.position.shape
    ranked = chains.energy.sort(1)
    margin = tuning.STUCK_MARGIN * (rank * size) ** 0.5
    fine = chains.energy <= ranked.values[:, count // 2 - 1, None] + margin
    donors = ranked.indices.gather(1, streams.integers(count // 2, count))
    return chains.copies(donors.where(~fine, torch.arange(count, device=donors.device)))
