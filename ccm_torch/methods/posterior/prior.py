"""The prior on the direction of H: power tends to gather in a few beams and a few rows."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ccm_torch.nr.panel import Panel
from ccm_torch.nr.type1 import grid_beams

# (strength, floor) of each term strength · mean log(floor + power share), fitted on UMa and UMi.
SINGLE_BEAMS = (0.3, 0.1)
AZIMUTHS = (0.5, 0.05)
AZIMUTH_CLUSTERS = (0.5, 0.05)
ELEVATIONS = (2.5, 0.05)
KNOWN_ROWS = (0.1, 0.1)
SPARE_ROWS = (0.25, 0.1)  # the rank is unknown, so rows that are not needed should fade


@dataclass(frozen=True)
class Prior:
    """A product of concave terms in the power of H on a twice oversampled DFT grid.

    They depend on the direction of H alone. A Gaussian term keeps ‖H‖² near 1, which only fixes
    the unit: the likelihood does not see the scale.
    """

    beams: Tensor  # (antennas, 2 · grid), one polarisation after the other
    pooling: Tensor  # (grid, terms)
    strength: Tensor  # (terms,)
    floor: Tensor  # (terms,)
    row_strength: float
    row_floor: float

    @classmethod
    def of(cls, panel: Panel, rank: int, rank_known: bool, device: torch.device) -> Self:
        oversampling = (min(panel.columns, 2), min(panel.rows, 2))
        across = torch.eye(panel.columns * oversampling[0])
        down = torch.eye(panel.rows * oversampling[1])
        neighbours = (across.roll(1, 0) + across + across.roll(-1, 0)) / 3
        # Larger panels resolve more directions, and at full strength lock onto the first ones seen.
        wide, tall = min(1, (8 / panel.columns) ** 0.5), min(1, 2 / panel.rows)
        any_elevation, any_azimuth = down.mean(1, keepdim=True), across.mean(1, keepdim=True)
        families = [
            (torch.kron(across, down), 1, SINGLE_BEAMS),
            (torch.kron(across, any_elevation), wide, AZIMUTHS),
            (torch.kron(neighbours.matrix_power(3), any_elevation), wide, AZIMUTH_CLUSTERS),
            (torch.kron(any_azimuth, down), tall, ELEVATIONS),
        ]
        pooling = torch.cat([pool for pool, _, _ in families], 1) * (panel.size / 2)
        terms = [
            (share * strength * panel.size * rank / pool.shape[1], floor)
            for pool, share, (strength, floor) in families
            for _ in pool.T
        ]
        strength, floor = torch.tensor(terms, dtype=torch.float32).T.contiguous().to(device)
        beams = torch.block_diag(*[grid_beams(panel, oversampling)] * 2).to(torch.complex64)
        row_strength, row_floor = KNOWN_ROWS if rank_known else SPARE_ROWS
        pooling, row_strength = pooling.float().to(device), panel.size * row_strength
        return cls(beams.to(device), pooling, strength, floor, row_strength, row_floor)

    def evaluate(self, spectrum: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Energy per chain, its gradient in `spectrum`, and its slope in each beam's power.

        `spectrum` is H times `beams`: (trials, rank, chains, 2 · grid).
        """
        parts = torch.view_as_real(spectrum).unflatten(3, (2, -1)).flatten(-2)
        squares = parts[..., 0, :].square().addcmul_(parts[..., 1, :], parts[..., 1, :])
        power = squares[..., 0::2] + squares[..., 1::2]
        antennas, rank = len(self.beams), power.shape[1]
        redundancy = self.beams.shape[1] / antennas

        rows = power.sum(-1, keepdim=True) / redundancy
        total = rows.sum(1)
        pooled = power.sum(1) @ self.pooling / total
        shares = rows * (rank / total[:, None])
        lifted, lifted_rows = self.floor + pooled, self.row_floor + shares
        energy = rank * antennas * total[..., 0] + lifted.log() @ self.strength
        energy += self.row_strength * lifted_rows.log().sum((1, 3))

        pull, row_pull = self.strength / lifted, self.row_strength / lifted_rows
        outward = (pull * pooled).sum(-1, keepdim=True) + (row_pull * shares).sum(1)
        radial = (rank * antennas - outward / total) / redundancy
        slope = (pull @ self.pooling.T / total + radial)[:, None]
        slope = slope + row_pull * (rank / redundancy / total[:, None])
        gradient = parts * torch.stack([slope, slope], -1).flatten(-2)[:, :, :, None]
        return energy, torch.view_as_complex(gradient.view(*spectrum.shape, 2)), slope
