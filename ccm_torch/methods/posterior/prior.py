"""The prior on the direction of H: power tends to gather in a few beams and a few rows."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Self

import torch
from torch import Tensor

from ccm_torch.core.devices import CPU
from ccm_torch.core.linalg import as_reals
from ccm_torch.core.streams import Streams
from ccm_torch.methods import tuning
from ccm_torch.methods.inference.sampler import Chains, Mass, trajectory
from ccm_torch.methods.site import PriorConstants
from ccm_torch.nr.panel import Panel
from ccm_torch.nr.type1 import grid_beams

SPARSITIES = tuple(step / 8 for step in range(13))


@dataclass(frozen=True)
class Prior:
    """Concave terms in the power of H on a twice oversampled DFT grid.

    Their sum E depends on the direction of H alone. The prior is Σ_s π_s exp(−s E) / Z_s over the
    sparsities s, so each chain finds how rich the channel is. A Gaussian term, which the caller
    adds, only fixes the unit: the likelihood does not see the scale.
    """

    beams: Tensor  # (antennas / 2, grid)
    analysis: Tensor  # the same on real and imaginary parts: (antennas, 2 · grid)
    pooling: Tensor  # (grid, terms)
    strength: Tensor  # (terms,)
    floor: Tensor  # (terms,)
    synthesis: Tensor  # the transpose of `analysis`
    pulls: Tensor  # (terms, grid): `strength` times `pooling`
    row_strength: float
    sparsities: Tensor
    log_weights: Tensor  # log(π_s / Z_s)

    @classmethod
    def of(
        cls,
        panel: Panel,
        rank: int,
        rank_known: bool,
        constants: PriorConstants,
        device: torch.device,
    ) -> "Prior":
        shape = replace(constants, typical_sparsity=1, sparsity_spread=1)
        prior = _normalised(panel, rank, rank_known, shape)
        offsets = (prior.sparsities - constants.typical_sparsity) / constants.sparsity_spread
        weights = (-offsets.square() / 2).exp().clamp_min(tuning.RARE_SPARSITY)
        prior = replace(prior, log_weights=prior.log_weights + (weights / weights.sum()).log())
        moved: dict[str, Any] = {
            name: x.to(device) for name, x in vars(prior).items() if isinstance(x, Tensor)
        }
        return replace(prior, **moved)

    @classmethod
    def terms(cls, panel: Panel, rank: int, rank_known: bool, constants: PriorConstants) -> Self:
        oversampling = (min(panel.columns, 2), min(panel.rows, 2))
        across = torch.eye(panel.columns * oversampling[0])
        down = torch.eye(panel.rows * oversampling[1])
        neighbours = (across.roll(1, 0) + across + across.roll(-1, 0)) / 3
        # Larger panels resolve more directions, and at full strength lock onto the first ones seen.
        wide, tall = min(1, (8 / panel.columns) ** 0.5), min(1, 2 / panel.rows)
        any_elevation, any_azimuth = down.mean(1, keepdim=True), across.mean(1, keepdim=True)
        clusters = neighbours.matrix_power(3)
        families = [  # a single beam fades more than a sum of them, so its floor is higher
            (torch.kron(across, down), constants.single_beams, 2),
            (torch.kron(across, any_elevation), wide * constants.azimuths, 1),
            (torch.kron(clusters, any_elevation), wide * constants.azimuth_clusters, 1),
            (torch.kron(any_azimuth, down), tall * constants.elevations, 1),
        ]
        pooling = torch.cat([pool for pool, _, _ in families], 1) * (len(across) * len(down))
        terms = [
            (strength * panel.size * rank / pool.shape[1], constants.floor * floors)
            for pool, strength, floors in families
            for _ in pool.T
        ]
        strength, floor = torch.tensor(terms, dtype=torch.float32).T.contiguous()
        beams = grid_beams(panel, oversampling).to(torch.complex64)
        parts = torch.stack([beams, 1j * beams], 1).flatten(0, 1)
        rows = panel.size * (constants.known_rows if rank_known else constants.spare_rows)
        analysis, sparsities = torch.cat([parts.real, parts.imag], 1), torch.tensor(SPARSITIES)
        adjoints = (analysis.T.contiguous(), (pooling * strength).T.contiguous())
        return cls(
            beams, analysis, pooling, strength, floor, *adjoints, rows, sparsities, 0 * sparsities
        )

    def evaluate(self, channels: Tensor, trial: "TrialPrior", with_energy: bool) -> "Belief":
        """`channels` is (trials, rank, chains, antennas)."""
        trials, rank, chains, antennas = channels.shape
        parts = torch.mm(as_reals(channels).view(-1, antennas), self.analysis)
        parts = parts.view(trials, rank, chains, 4, -1)
        power = parts.square().sum(3)
        rows = power.sum(3, keepdim=True)
        total = rows.sum(1, keepdim=True)
        shares = power.sum(1, keepdim=True).div_(total).squeeze(1)
        lifted = torch.addmm(self.floor, shares.view(trials * chains, -1), self.pooling)
        angular = torch.mv(lifted.log(), self.strength)
        tilted = angular.view(trials, chains) + trial.tilt
        logits = torch.addr(self.log_weights, tilted.view(-1), self.sparsities, alpha=-1)
        sparsity = torch.mv(logits.softmax(1), self.sparsities).view(trials, chains, 1)
        slope = torch.mm(lifted.reciprocal_(), self.pulls).view_as(shares)
        slope.mul_(sparsity * trial.angular_share)
        energy = None
        if with_energy:
            energy = -logits.logsumexp(1).view(trials, chains) * trial.angular_share[..., 0]

        if trial.sector_logits is not None and trial.first_sector is not None:
            chances = (shares @ trial.sector_logits).softmax(2)
            first = (chances * trial.first_sector).sum(2, keepdim=True)
            doubted = first + tuning.SECTOR_DOUBT
            misses = chances.sub_(trial.first_sector).mul_(first / doubted)
            slope.view(trials * chains, -1).addmm_(misses.flatten(0, 1), trial.sector_logits.T)
            energy = None if energy is None else energy - doubted[..., 0].log()

        slope = slope.sub_((slope * shares).sum(2, keepdim=True)).unsqueeze(1).div_(total)
        if rank > 1:
            lifted = rows.div_(total).add(tuning.ROW_FLOOR / rank)
            pull = lifted.reciprocal()
            slope = slope.addcdiv(
                pull.sub_((pull * rows).sum(1, keepdim=True)), total, value=self.row_strength
            )
            if energy is not None:
                energy += self.row_strength * lifted.log().sum((1, 3))
        flat = parts.mul_(slope.unsqueeze(3)).view(-1, self.analysis.shape[1])
        gradient = torch.mm(flat, self.synthesis).view(channels.dtype).view_as(channels)
        return Belief(energy, gradient, slope, sparsity, angular)


@dataclass(frozen=True)
class TrialPrior:
    """What differs from trial to trial, and from chain to chain."""

    angular_share: Tensor  # (trials, chains or 1, 1)
    tilt: Tensor | float = 0.0  # (trials, chains): the weight of sparsity s falls by exp(−tilt · s)
    sector_logits: Tensor | None = None  # (grid, sectors): of each being the best, per beam
    first_sector: Tensor | None = None  # (trials, 1, sectors): 1 at the first pilot's
    precision: Tensor | None = None  # of a history's Gaussian term
    has_history: Tensor | None = None  # (trials, chains): those that take it


@dataclass(frozen=True)
class Belief:
    energy: Tensor | None  # (trials, chains)
    gradient: Tensor
    slope: Tensor  # in each beam's power
    sparsity: Tensor  # (trials, chains, 1): its mean, given the chain
    angular: Tensor  # E


@cache
def _normalised(panel: Panel, rank: int, rank_known: bool, constants: PriorConstants) -> Prior:
    """log Z_s is the integral of −⟨E⟩ over s, from chains that sample the prior at each s."""
    prior = Prior.terms(panel, rank, rank_known, constants)
    steep = replace(prior, sparsities=torch.ones(1), log_weights=torch.zeros(1))
    trial, unknowns = TrialPrior(prior.sparsities[:, None, None]), rank * panel.size
    streams = Streams(0, "prior", range(len(SPARSITIES)), CPU)

    def target(position: Tensor, with_energy: bool) -> Chains:
        belief = steep.evaluate(position, trial, True)
        assert belief.energy is not None
        energy = belief.energy + as_reals(position).square().sum((1, 3))
        angular = belief.angular.view(len(position), -1, 1)
        return Chains(position, belief.gradient + position, energy, energy, angular)

    chains = target(streams.normal(rank, 8, panel.size, dtype=torch.complex64), True)
    step_size, means = torch.full((len(SPARSITIES),), 0.6 * unknowns**-0.25), []
    mass = Mass.of(torch.eye(panel.size).repeat(len(SPARSITIES), 1, 1))
    for _ in range(40):
        chains, _, step_size = trajectory(target, chains, step_size, mass, streams, steps=9)
        means.append(chains.gains.mean((1, 2)))
    integral = torch.cumulative_trapezoid(torch.stack(means[12:]).mean(0), prior.sparsities)
    return replace(prior, log_weights=torch.cat([torch.zeros(1), integral]))
