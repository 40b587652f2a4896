"""The Gaussian process behind the tracker: rows of H(t) with the covariance k(t − t′) · R.

The reports see only Y = [H(t) Q_t] over the window, so that is all that is sampled. Given Y, the
channel at any time is Gaussian, in closed form.
"""

import torch
from torch import Tensor

from ccm_torch.core.linalg import finite_or_identity, identity_like
from ccm_torch.methods import tuning
from ccm_torch.methods.inference.sampler import times

NUGGET = 1e-3  # of each port's variance: keeps Y's covariance definite in single precision


def correlation(doppler: Tensor, lags: Tensor) -> tuple[Tensor, Tensor]:
    """k at those lags in rounds, and its slope in log `doppler`, which is in radians per round.

    Rays from all around give sin x / x in three dimensions. It is damped, as no user's are so even.
    """
    phase = (doppler.view(-1, *[1] * lags.ndim) * lags).abs().clamp_min(1e-6)
    even, damping = phase.sin() / phase, (-tuning.DAMPING * phase.square()).exp()
    return even * damping, (
        phase.cos() - even - 2 * tuning.DAMPING * phase.square() * even
    ) * damping


class Process:
    """Y's prior for one window, whose last round is now."""

    def __init__(
        self,
        pilots: Tensor,
        long_term: Tensor,
        doppler: Tensor,
        noise: Tensor,
        nugget: float = NUGGET,
    ) -> None:
        """`pilots` is (trials, antennas, rounds · ports), and `noise` a variance per round."""
        trials, rounds = noise.shape
        self.pilots, self.long_term, self.doppler = pilots, long_term, doppler
        self.blocks = (trials, rounds, pilots.shape[2] // rounds, rounds, -1)
        self.ages = torch.arange(rounds - 1, -1, -1, device=pilots.device)
        self.seen = torch.bmm(long_term, pilots)  # R Q
        self.spatial = torch.bmm(pilots.mH, self.seen)
        self.kernel, self.kernel_slope = correlation(doppler, self.ages[:, None] - self.ages)
        covariance = self._weighted(self.spatial, self.kernel)
        diagonal = covariance.diagonal(dim1=1, dim2=2).real
        diagonal.mul_(1 + nugget).add_(noise.repeat_interleave(self.blocks[2], 1))
        self.factor = torch.linalg.cholesky_ex(finite_or_identity(covariance)).L
        self.whitener = torch.linalg.solve_triangular(
            self.factor, identity_like(covariance), upper=False
        )
        self.precision = torch.bmm(self.whitener.mH, self.whitener)

    def _weighted(self, matrix: Tensor, by_rounds: Tensor) -> Tensor:
        scaled = torch.view_as_real(matrix).view(self.blocks) * by_rounds[:, :, None, :, None]
        return torch.view_as_complex(scaled.view(*matrix.shape, 2))

    def extended(self, earlier: Tensor, noise: Tensor) -> Tensor:
        """Y from its `earlier` rounds, with the newest drawn from the prior given those."""
        known = earlier.shape[-1]
        white = times(earlier.contiguous(), self.whitener[:, :known, :known].mH)
        newest = times(torch.cat([white, noise], 3), self.factor[:, known:].mH)
        return torch.cat([earlier, newest], 3)

    def predicted(self, rows: Tensor, ahead: float) -> tuple[Tensor, Tensor]:
        """For `rows` of Y, the mean rows of H so many rounds ahead, and their covariance."""
        weights = correlation(self.doppler, self.ages + ahead)[0]
        cross = self.seen * weights.repeat_interleave(self.blocks[2], 1)[:, None]
        white = torch.bmm(self.whitener, cross.mH)
        means = torch.bmm(rows, torch.bmm(self.whitener.mH, white))
        return means, self.long_term.baddbmm(white.mH, white, alpha=-1)

    def mean_covariance(self, rows: Tensor, weights: Tensor) -> Tensor:
        """Of H's rows over the window, under `weights` per round, from samples of Y's `rows`."""
        pulls = torch.bmm(rows, self.precision)
        excess = torch.baddbmm(self.precision, pulls.mH, pulls, beta=-1, alpha=1 / rows.shape[1])
        overlaps = (self.kernel * weights[:, None]) @ self.kernel
        change = torch.bmm(self.seen, self._weighted(excess, overlaps))
        return self.long_term.baddbmm(change, self.seen.mH)

    def at_antennas(self, matrix: Tensor) -> Tensor:
        """From a slope in Y's covariance to that in R."""
        return self.pilots @ self._weighted(matrix, self.kernel) @ self.pilots.mH

    def doppler_slope(self, excess: Tensor) -> Tensor:
        """Of log p(Y) per row, in log `doppler`."""
        return self._slope(excess, self.spatial, self.kernel_slope)

    def white_slope(self, excess: Tensor, white: float) -> Tensor:
        """The same on the way from R to `white` · I."""
        whiter = torch.bmm(self.pilots.mH, white * self.pilots - self.seen)
        return self._slope(excess, whiter, self.kernel)

    def score_test(
        self, excess: Tensor, information: Tensor, doppler: float
    ) -> tuple[Tensor, Tensor]:
        """Rao's: the slope on the way to another `doppler`, and its variance if ours is right."""
        lags = self.ages[:, None] - self.ages
        change = correlation(torch.full_like(self.doppler, doppler), lags)[0] - self.kernel
        felt = torch.bmm(information, self._weighted(self.spatial, change))
        return self._slope(excess, self.spatial, change), (felt * felt.mT).real.sum((1, 2))

    def _slope(self, excess: Tensor, spatial: Tensor, kernel: Tensor) -> Tensor:
        products = torch.view_as_real(excess) * torch.view_as_real(spatial)
        return (products.view(self.blocks).sum((2, 4)) * kernel).sum((1, 2))
