"""What it says of the channel that the first pilot was the best of the sectors."""

import torch
from torch import Tensor

from ccm_torch.core.errors import InputError
from ccm_torch.core.linalg import squared_norm
from ccm_torch.methods.posterior.prior import SECTOR_SHARPNESS
from ccm_torch.methods.protocols import Context
from ccm_torch.nr.sectors import sector_pilots


def first_sector(context: Context) -> Tensor | None:
    """(trials, sectors): 1 where the first pilot spans that sector, so all 0 for other pilots."""
    try:
        sectors = sector_pilots(context.panel, context.ports).to(context.first_pilot.device)
    except InputError:
        return None
    if not context.settings.best_sector or context.settings.shared_pilots:
        return None
    inside = squared_norm(sectors.mH @ context.first_pilot[:, None])
    return (inside > 0.999 * squared_norm(context.first_pilot)[:, None]).float()


def sector_leads(context: Context, beams: Tensor, first: Tensor) -> Tensor:
    """(trials, grid, sectors): from the shares of `beams` to each sector's lead on the `first`."""
    sectors = sector_pilots(context.panel, context.ports)[:, : len(beams)].to(beams.device)
    beams = beams.to(sectors.dtype)
    # Least squares, and exact where each row of the panel has its own port.
    likeness = (beams.mH @ beams).abs().square()
    ridged = likeness + 1e-9 * torch.eye(len(likeness), device=beams.device)
    inside = (beams.mH @ sectors).abs().square().sum(2).T
    weights = (torch.linalg.solve_ex(ridged, inside).result * beams.shape[1] / len(beams)).float()
    leads: Tensor = weights - (first @ weights.T)[..., None]
    return SECTOR_SHARPNESS * leads * first.sum(1)[:, None, None]
