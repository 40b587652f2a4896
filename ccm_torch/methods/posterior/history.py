"""A covariance from the user's past as a Gaussian prior, trusted as far as the reports allow."""

import torch
from torch import Tensor

from ccm_torch.core.linalg import abs2, squared_norm
from ccm_torch.methods import tuning
from ccm_torch.methods.history import proper_spectrum
from ccm_torch.methods.protocols import Context

TRUST_LEVELS = 9


class HistoryPrior:
    """The prior's covariance is (1 − ε) R + ε I / N_A, and each round's samples choose ε.

    *Trust* runs from 0 at ε = 1 to 1 at the site's floor, on a log scale. No history gets 0.
    """

    def __init__(self, context: Context, in_best_sector: Tensor | None) -> None:
        assert context.historical_covariance is not None and context.has_history is not None
        values, vectors = proper_spectrum(context.historical_covariance)
        log_odds, pilot = torch.zeros_like(values[:, 0]), context.first_pilot
        if in_best_sector is not None:
            seen = (abs2(vectors.mH @ pilot).sum(2) * values).sum(1) / squared_norm(pilot)
            lead = (seen * values.shape[1]).log2().clamp(-1, 1)
            log_odds += tuning.SECTOR_LOG_ODDS * (2 * lead - 1) * in_best_sector
        self.values, self.vectors = values.float(), vectors.to(torch.complex64)
        self.present, self.constants = context.has_history, context.site.prior
        self.levels = torch.linspace(0, 1, TRUST_LEVELS, device=values.device)
        self.log_prior = log_odds.float()[:, None] * self.levels

    def _blend(self, trust: Tensor) -> Tensor:
        missed = (self.constants.history_floor**trust)[..., None]
        return (1 - missed) * self.values[:, None] + missed / self.values.shape[1]

    def precision(self, trust: Tensor) -> Tensor:
        """Per row of H, against N_A · I for no history."""
        antennas, strength = self.values.shape[1], self.constants.history_strength
        inverse = antennas + strength / self._blend(trust[:, None])
        mean_variance = (1 / inverse).sum(2, keepdim=True)
        return (self.vectors * (inverse * mean_variance)) @ self.vectors.mH

    def angular_share(self, trust: Tensor) -> Tensor:
        return 1 + (self.constants.angular_share_with_history - 1) * trust[..., None]

    def trust(self, samples: Tensor | None = None) -> Tensor:
        """Given samples of H at norm 1, (trials, samples, rank, antennas), or before any."""
        logits = self.log_prior
        if samples is not None:
            power = abs2(samples.flatten(1, 2) @ self.vectors).sum(1, keepdim=True)
            blends = self._blend(self.levels.expand(len(samples), -1))
            spread = (power / samples.shape[1] / blends).sum(2).log()
            logits = -samples.shape[-1] * spread - blends.log().sum(2) + logits
        return logits.softmax(1) @ self.levels * self.present
