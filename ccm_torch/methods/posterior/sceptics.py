"""The chains that take no history, and hold the channel for rich until the reports rule that out.

Early reports cannot tell a sparse channel from a rich one, and chains under the plain prior soon
settle for sparse. The sceptics stand for the other case.
"""

import torch
from torch import Tensor

from ccm_torch.methods import tuning
from ccm_torch.methods.inference.confidence import upper_quantile, weighted_quantile


class Sceptics:
    """Values per sample are (trials, samples, …), and run through the chains again and again."""

    def __init__(self, chains: int, rank: int, antennas: int, device: torch.device) -> None:
        self.count = max(2, round(tuning.SCEPTICS * chains))
        self.mask = torch.arange(chains, device=device) < self.count
        self.unknowns = min(rank, 2) * antennas  # further rows hold little power
        self.quantile = tuning.SURE_QUANTILE if rank == 2 else tuning.WARY_QUANTILE

    def tilt(self, unprobed: Tensor) -> Tensor:
        """Of every chain's prior. Any channel looks sparse while much of it is `unprobed`."""
        own = tuning.SCEPTICS_TILT * self.unknowns * (1 + unprobed[:, None])
        return own.where(self.mask, tuning.OTHERS_TILT)

    def parted(self, values: Tensor) -> list[Tensor]:
        """Those of the sceptics, and those of the other chains."""
        by_chain = values.unflatten(1, (-1, len(self.mask)))
        return [part.flatten(1, 2) for part in by_chain.tensor_split([self.count], 2)]

    def doubt(self, sparsity: Tensor, unprobed: Tensor, trust: Tensor) -> Tensor:
        """From 1 down to 0, as the others grow sure of a sparse channel or of the history."""
        found = self.parted(sparsity)[1].mean(1) * (1 - unprobed**3)
        sure = (found - tuning.DOUBTED_SPARSITY) / (tuning.SURE_SPARSITY - tuning.DOUBTED_SPARSITY)
        return (1 - sure.clamp(0, 1)) * (1 - trust * (1 - unprobed))

    def weights(self, sparsity: Tensor, doubt: Tensor, trust: Tensor) -> Tensor:
        """Of the samples in a mean. The sceptics are there for the bound, and count for less."""
        weights = (tuning.SPARSE_LEAN * sparsity).softmax(1).unflatten(1, (-1, len(self.mask)))
        share = (tuning.SCEPTICS_WEIGHT * doubt * (1 - trust))[:, None, None]
        weights = torch.where(self.mask, share * weights, weights).flatten(1)
        return weights / weights.sum(1, keepdim=True)

    def bound(self, losses: Tensor, weights: Tensor, doubt: Tensor, sharpening: Tensor) -> Tensor:
        """On the loss: that of the other chains, raised towards the sceptics' by the `doubt`.

        Sharper reports draw the others together, and they may all miss a weaker path.
        """
        own, others = self.parted(losses)
        bound = weighted_quantile(others, self.parted(weights)[1], self.quantile)
        share = doubt.maximum(tuning.SHARPENED_DOUBT * (sharpening - 1))
        return bound + share * (upper_quantile(own) - bound).clamp_min(0)
