"""Hamiltonian Monte Carlo on complex (trials, rows, chains, size). It knows nothing of radio."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ccm_torch.core.linalg import as_reals

LEAPFROG_STEPS = 6  # at the usual step size, about a quarter turn through a white Gaussian
TARGET_ACCEPTANCE = 0.8  # a lower mean leaves the chains in narrow places stuck
STUCK_MARGIN = 3.0  # standard deviations of the energy, which a chain that fits stays within


@dataclass(frozen=True)
class Chains:
    value: Tensor
    slope: Tensor  # half the gradient of the energy
    energy: Tensor | None = None  # (trials, chains)

    def where(self, mask: Tensor, otherwise: "Chains") -> "Chains":
        wide, energy = mask[:, None, :, None], None
        if self.energy is not None and otherwise.energy is not None:
            energy = self.energy.where(mask, otherwise.energy)
        return Chains(
            self.value.where(wide, otherwise.value), self.slope.where(wide, otherwise.slope), energy
        )


# The chains at a value, with their energy if the flag asks for it.
Target = Callable[[Tensor, bool], Chains]


def trajectory(
    target: Target, start: Chains, step_size: Tensor, momentum: Tensor, lottery: Tensor
) -> tuple[Chains, Chains, Tensor]:
    """One accepted or rejected move of every chain. `lottery` is uniform, (trials, chains).

    Gives the chains halfway, which serve as further samples, at the end, and the next step size.
    """
    step = step_size.view(-1, 1, 1, 1)
    path, moving = [start], as_reals(momentum).clone()
    for done in range(1, LEAPFROG_STEPS + 1):
        moving.addcmul_(as_reals(path[-1].slope), step, value=-1 if done > 1 else -0.5)
        value = as_reals(path[-1].value).addcmul(moving, step).view(momentum.dtype)
        path.append(target(value, done == LEAPFROG_STEPS))
    halfway, end = path[LEAPFROG_STEPS // 2], path[-1]
    moving.addcmul_(as_reals(end.slope), step, value=-0.5)

    assert start.energy is not None and end.energy is not None
    kinetic = (as_reals(momentum).square() - moving.square()).sum((1, 3))
    acceptance = (start.energy - end.energy + kinetic).clamp_max(0).exp().nan_to_num(0)
    accepted, steering = lottery < acceptance, acceptance.mean(1) - TARGET_ACCEPTANCE
    step_size = (step_size * steering.exp()).clamp(1e-4, 1.0)
    return halfway.where(accepted, start), end.where(accepted, start), step_size


def without_stuck(chains: Chains) -> Tensor:
    """Their values, with the best chain's in place of any whose energy is far over it."""
    assert chains.energy is not None
    _, rows, count, size = chains.value.shape
    least, best = chains.energy.nan_to_num(torch.inf).min(1, keepdim=True)
    fine = chains.energy <= least + STUCK_MARGIN * (2 * rows * size) ** 0.5
    donors = torch.arange(count, device=best.device).where(fine, best)
    return chains.value.take_along_dim(donors[:, None, :, None], 2)
