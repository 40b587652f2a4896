"""Hamiltonian Monte Carlo on complex (trials, rank, chains, size)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from ccm_torch.core.linalg import as_reals, finite_or_identity, identity_like
from ccm_torch.core.streams import Streams
from ccm_torch.methods import tuning


@dataclass(frozen=True)
class Chains:
    value: Tensor
    drift: Tensor  # half the gradient of the energy, times the inverse mass
    energy: Tensor  # (trials, chains)
    fit: Tensor  # the reports' part of that
    gains: Tensor  # (trials, chains, rounds): of the reported codewords

    def where(self, mask: Tensor, otherwise: Self) -> Self:
        wide = mask[:, None, :, None]
        return type(self)(
            torch.where(wide, self.value, otherwise.value),
            torch.where(wide, self.drift, otherwise.drift),
            torch.where(mask, self.energy, otherwise.energy),
            torch.where(mask, self.fit, otherwise.fit),
            torch.where(mask[..., None], self.gains, otherwise.gains),
        )


# The chains at a value. Their energy may be left out unless the flag asks for it.
Target = Callable[[Tensor, bool], Chains]


def times(rows: Tensor, matrices: Tensor) -> Tensor:
    """Every row of every chain times its trial's matrix.

    With several matrices to a trial, its rows fall into as many groups.
    """
    trials, rank, chains, size = rows.shape
    product = torch.bmm(
        rows.view(len(matrices), trials * rank * chains // len(matrices), size), matrices
    )
    return product.view(trials, rank, chains, matrices.shape[2])


@dataclass(frozen=True)
class Mass:
    """A mass matrix L Lᴴ per trial."""

    factor: Tensor  # L
    root: Tensor  # L⁻¹

    @classmethod
    def of(cls, mass: Tensor) -> Self:
        factor = torch.linalg.cholesky_ex(finite_or_identity(mass)).L
        root = torch.linalg.solve_triangular(factor, identity_like(factor), upper=False)
        return cls(factor.to(torch.complex64), root.to(torch.complex64))

    @cached_property
    def root_adjoint(self) -> Tensor:
        return self.root.mH.resolve_conj()

    def squared_norm(self, rows: Tensor) -> Tensor:
        """|rows · L|² per chain."""
        return as_reals(times(rows, self.factor)).square().sum((1, 3))


def trajectory(
    target: Target, start: Chains, step_size: Tensor, mass: Mass, streams: Streams, steps: int
) -> tuple[Chains, Tensor, Tensor]:
    """One accepted or rejected move of every chain.

    Also gives the values halfway, which serve as further samples, and the steered step size.
    """
    momentum = streams.normal(*start.value.shape[1:], dtype=start.value.dtype)
    jitter, lottery = streams.uniform(2, start.energy.shape[1]).float().unbind(1)
    step = (step_size[:, None] * (0.6 + 0.8 * jitter))[:, None, :, None]
    before = start.energy + as_reals(momentum).square().sum((1, 3))

    end, halfway, velocity = start, start.value, times(momentum, mass.root)
    moving = as_reals(velocity)
    for done in range(1, steps + 1):
        moving.addcmul_(as_reals(end.drift), step, value=-1 if done > 1 else -0.5)
        value = as_reals(end.value).addcmul(moving, step).view(velocity.dtype)
        end = target(value, done == steps)
        halfway = end.value if done == steps // 2 else halfway
    moving.addcmul_(as_reals(end.drift), step, value=-0.5)

    after = end.energy + mass.squared_norm(velocity)
    acceptance = (before - after).clamp_max(0).exp().nan_to_num(0)
    steering = (0.5 * (acceptance.mean(1) - tuning.TARGET_ACCEPTANCE)).exp()
    accepted = lottery < acceptance
    halfway = torch.where(accepted[:, None, :, None], halfway, start.value)
    return end.where(accepted, start), halfway, (step_size * steering).clamp(1e-4, 1.0)


def restart_stuck(chains: Chains, streams: Streams) -> Tensor:
    """Their values, with copies from the better half for those that fit the reports far worse.

    The prior has no say, as it differs between chains.
    """
    _, rank, count, size = chains.value.shape
    ranked = chains.fit.sort(1)
    margin = tuning.STUCK_MARGIN * (rank * size) ** 0.5
    fine = chains.fit <= ranked.values[:, count // 2 - 1, None] + margin
    donors = ranked.indices.gather(1, streams.integers(count // 2, count))
    donors = donors.where(~fine, torch.arange(count, device=donors.device))
    return chains.value.take_along_dim(donors[:, None, :, None], 2)
