"""What it says of the channel that the first pilot was the best of the sectors."""

import torch
from torch import Tensor

from ccm_torch.methods import tuning
from ccm_torch.methods.protocols import Context
from ccm_torch.nr.sectors import sector_pilots, spanned_sector


def first_sector(context: Context) -> Tensor | None:
    """(trials, sectors): 1 where the first pilot spans that sector, so all 0 for other pilots."""
    spanned = spanned_sector(context.first_pilot, context.panel, context.ports)
    return spanned.float() if context.settings.chose_sector and spanned is not None else None


def sector_logits(context: Context, beams: Tensor) -> Tensor:
    """(grid, sectors): from the shares of `beams` to the logits of each sector being the best."""
    sectors = sector_pilots(context.panel, context.ports)[:, : len(beams)].to(beams.device)
    beams = beams.to(sectors.dtype)
    # Least squares, and exact where each row of the panel has its own port.
    likeness = (beams.mH @ beams).abs().square()
    ridged = likeness + 1e-9 * torch.eye(len(likeness), device=beams.device)
    inside = (beams.mH @ sectors).abs().square().sum(2).T
    weights: Tensor = torch.linalg.solve_ex(ridged, inside).result * beams.shape[1] / len(beams)
    return tuning.SECTOR_SHARPNESS * weights.float().contiguous()
