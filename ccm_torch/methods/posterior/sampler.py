"""Hamiltonian Monte Carlo on H, in coordinates that whiten the posterior."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ccm_torch.core.linalg import abs2, finite_or_identity, identity_like
from ccm_torch.core.streams import Streams
from ccm_torch.methods.posterior.likelihood import Evidence, Likelihood
from ccm_torch.methods.posterior.prior import Prior

LEAPFROG_STEPS = 9
TARGET_ACCEPTANCE = 0.7
STUCK_MARGIN = 3.0  # standard deviations of the energy above the median chain
REPORT_MASS = 0.3  # per unit of β
BASE_MASS = 0.04  # per unknown


@dataclass(frozen=True)
class Chains:
    position: Tensor  # (trials, rank, chains, antennas)
    gradient: Tensor
    energy: Tensor  # (trials, chains)
    gains: Tensor  # (trials, chains, rounds): of the reported codewords

    def where(self, mask: Tensor, otherwise: Self) -> Self:
        wide = mask[:, None, :, None]
        return type(self)(
            torch.where(wide, self.position, otherwise.position),
            torch.where(wide, self.gradient, otherwise.gradient),
            torch.where(mask, self.energy, otherwise.energy),
            torch.where(mask[..., None], self.gains, otherwise.gains),
        )


@dataclass(frozen=True)
class Target:
    """The posterior of X, where H = X `to_channel`."""

    likelihood: Likelihood
    prior: Prior
    to_channel: Tensor  # (trials, antennas, antennas)
    pilots: Tensor  # (trials, antennas, rounds · ports), as X sees them
    beams: Tensor  # (trials, antennas, 2 · grid), likewise
    pilots_adjoint: Tensor
    beams_adjoint: Tensor

    def channels(self, position: Tensor) -> Tensor:
        return (position.flatten(1, 2) @ self.to_channel).view_as(position)

    def at(self, position: Tensor, evidence: Evidence, with_energy: bool = True) -> Chains:
        rows, shape = position.flatten(1, 2), (*position.shape[:3], -1)
        fit, fit_gradient, gains = self.likelihood.evaluate(
            (rows @ self.pilots).view(shape), evidence, with_energy
        )
        belief, belief_gradient, _ = self.prior.evaluate((rows @ self.beams).view(shape))
        gradient = fit_gradient.flatten(1, 2) @ self.pilots_adjoint
        gradient.baddbmm_(belief_gradient.flatten(1, 2), self.beams_adjoint)
        return Chains(position, gradient.view_as(position), fit + belief, gains)


def whiten(
    likelihood: Likelihood, prior: Prior, channels: Tensor, pilots: Tensor, stiffness: Tensor
) -> tuple[Target, Tensor]:
    """The target under a mass matrix fitted to `channels`, and their position in it.

    `stiffness` is β / g₀ per trial and round.
    """
    _, rank, _, antennas = channels.shape
    ports = pilots.shape[2] // stiffness.shape[1]
    slope = prior.evaluate(channels @ prior.beams)[2].mean((1, 2))
    beam_mass = (slope.clamp_min(0) + BASE_MASS * rank * antennas).repeat(1, 2)
    pilot_mass = REPORT_MASS * stiffness.repeat_interleave(ports, 1)
    beams = prior.beams.expand(len(pilots), -1, -1)
    roots = torch.cat([pilots * pilot_mass.sqrt()[:, None], beams * beam_mass.sqrt()[:, None]], 2)
    roots = roots.to(torch.complex128)
    factor = torch.linalg.cholesky_ex(finite_or_identity(roots @ roots.mH))[0]
    inverse = torch.linalg.solve_triangular(factor, identity_like(factor), upper=False)
    inverse = inverse.to(channels.dtype)
    seen = (inverse @ pilots, inverse @ beams)
    adjoints = (part.mH.contiguous().resolve_conj() for part in seen)
    position = (channels.flatten(1, 2) @ factor.to(channels.dtype)).view_as(channels)
    return Target(likelihood, prior, inverse, *seen, *adjoints), position


def trajectory(
    target: Target, evidence: Evidence, start: Chains, step_size: Tensor, streams: Streams
) -> tuple[Chains, Tensor]:
    """One accepted or rejected move of every chain, and the step size steered by the outcome."""
    chains = start.energy.shape[1]
    momentum = streams.normal(*start.position.shape[1:], dtype=start.position.dtype)
    jitter, lottery = streams.uniform(2, chains).float().unbind(1)
    step = (step_size[:, None] * (0.6 + 0.8 * jitter))[:, None, :, None, None]
    before = start.energy + abs2(momentum).sum((1, 3))

    end, kicked = start, torch.view_as_real(momentum)
    for done in range(LEAPFROG_STEPS):
        kicked.addcmul_(torch.view_as_real(end.gradient), step, value=-1 if done else -0.5)
        position = torch.view_as_complex(torch.view_as_real(end.position).addcmul(kicked, step))
        end = target.at(position, evidence, with_energy=done == LEAPFROG_STEPS - 1)
    kicked.addcmul_(torch.view_as_real(end.gradient), step, value=-0.5)

    after = end.energy + abs2(momentum).sum((1, 3))
    acceptance = (before - after).clamp_max(0).exp().nan_to_num(0)
    steering = (0.5 * (acceptance.mean(1) - TARGET_ACCEPTANCE)).exp()
    return end.where(lottery < acceptance, start), step_size * steering


def restart_stuck(chains: Chains, streams: Streams) -> Chains:
    """Replace each chain that is far worse than the rest by a copy from the better half."""
    _, rank, count, antennas = chains.position.shape
    ranked = chains.energy.sort(1)
    margin = STUCK_MARGIN * (rank * antennas) ** 0.5
    fine = chains.energy <= ranked.values[:, count // 2 - 1, None] + margin
    donors = ranked.indices.gather(1, streams.integers(count // 2, count))
    copies = replace(
        chains,
        position=chains.position.take_along_dim(donors[:, None, :, None], 2),
        gradient=chains.gradient.take_along_dim(donors[:, None, :, None], 2),
        energy=chains.energy.gather(1, donors),
        gains=chains.gains.take_along_dim(donors[..., None], 1),
    )
    return chains.where(fine, copies)
