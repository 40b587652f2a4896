"""The Gaussian side of the model: rows of a tap H(t) with the covariance k(t − t′) · R.

The reports see only the amplitudes Y = [H(t) B_t]. The chains run on coordinates z in which the
posterior is about white, and given Y the channel is Gaussian in closed form.
"""

from copy import copy
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ccm_torch.core.linalg import as_reals, cholesky, hermitian, identity_like, solve_lower, trace

NUGGET = 0.02  # the variance left open in each amplitude, as a share of what a report leaves


def correlation(phases: Tensor) -> Tensor:
    """k, at the Doppler times the lag, for rays that come evenly from all around."""
    return (phases / torch.pi).sinc()


def correlation_slope(phases: Tensor) -> Tensor:
    """Of k in the log of the Doppler."""
    return phases.cos() - correlation(phases)


def times(rows: Tensor, matrices: Tensor) -> Tensor:
    """(trials, taps · rows, chains, size) times the matrix of each trial, or of each tap."""
    product = torch.bmm(rows.reshape(len(matrices), -1, rows.shape[3]), matrices)
    return product.view(*rows.shape[:3], -1)


@dataclass(frozen=True)
class Conditional:
    """The next round's H given each sample of Y, and what the samples say of R.

    `found` less `expected` is the slope of the log evidence in each tap's R.
    """

    means: Tensor  # (trials, taps · rows, samples, antennas)
    centres: Tensor  # the same for z less its slope, which Stein's identity takes
    spread: Tensor  # (trials, antennas, antennas): of a row about its mean, over all taps
    centre_spread: Tensor  # what that identity adds to the product of `centres` and `means`
    found: Tensor  # (trials, taps, antennas, antennas)
    expected: Tensor

    @property
    def band_moment(self) -> Tensor:
        rows = self.means.flatten(1, 2)
        return self.spread.baddbmm(rows.mH, rows, alpha=1 / rows.shape[1])


class Process:
    """The state S that a chain carries on is H itself if that is fixed, and else Y.

    For white w, S = w Cᴴ and Y = w F, and the next H has the mean w D R. The reports add about
    the curvature Λ in Y, so z = w L is about white for L Lᴴ = I + F Λ Fᴴ.
    """

    def __init__(
        self, prior: Tensor, beams: Tensor, stiffness: Tensor, kernel: Tensor | None
    ) -> None:
        """`prior` is (trials, taps, antennas, antennas). `kernel` spans the rounds and the next."""
        self.taps, self.is_fixed = prior.shape[1], kernel is None
        self.stiffness = stiffness.repeat_interleave(2, 1)[:, None, None]
        self.prior = prior.flatten(0, 1)
        beams, stiffness = (x.repeat_interleave(self.taps, 0) for x in (beams, stiffness))
        if kernel is None:
            # Late pilots for a whole band probe directions with a ten-millionth of the power.
            self.prior = self.prior.to(torch.complex128 if self.taps == 1 else prior.dtype)
            self.root, cross = cholesky(self.prior), identity_like(self.prior)
            to_beams = self.root.mH @ beams.to(self.prior.dtype)
        else:
            self.width = beams.shape[2] // (kernel.shape[1] - 1)
            self.in_space = beams.mH @ (self.prior @ beams)
            covariance = self._over_rounds(kernel[:, :-1, :-1])
            self.beams = beams
            cross = self._cross(kernel[:, -1:, :-1])
            # A little more than rounding keeps it definite in single precision.
            covariance.diagonal(dim1=1, dim2=2).mul_(1 + 1e-4).add_(NUGGET / stiffness)
            self.root = cholesky(covariance)
            to_beams = self.root.mH
        weighted = to_beams * stiffness.sqrt()[:, None]
        self.information = weighted @ weighted.mH
        self.mass = cholesky(self.information + identity_like(self.information))
        self.pull = solve_lower(self.root, cross)  # D
        self.settled_pull = solve_lower(self.mass, self.pull)
        self.to_beams = solve_lower(self.mass, to_beams).to(beams.dtype)
        self.from_beams = self.to_beams.mH.resolve_conj()

    def towards(self, correlations: Tensor) -> Self:
        """For a later round than the next, with those `correlations` to the rounds reported."""
        later = copy(self)
        later.pull = solve_lower(self.root, self._cross(correlations))
        later.settled_pull = solve_lower(self.mass, later.pull)
        return later

    def entered(self, state: Tensor, noise: Tensor) -> Tensor:
        """z from S. Amplitudes that S lacks yet are drawn from the prior, with that `noise`."""
        known, size = state.shape[3], self.root.shape[1]
        rows = state.reshape(len(self.root), state.shape[:3].numel() // len(self.root), known)
        white = solve_lower(self.root[:, :known, :known], rows.mH.to(self.root.dtype)).mH
        white = torch.cat([white, noise.view(*rows.shape[:2], -1)[..., : size - known]], 2)
        return (white @ self.mass).to(state.dtype).view(*state.shape[:3], size)

    def state(self, value: Tensor) -> Tensor:
        if not self.is_fixed:
            return self.amplitudes(value)
        pulls = times(value.to(self.prior.dtype), self.settled_pull)
        return times(pulls, self.prior).to(value.dtype)

    def amplitudes(self, value: Tensor) -> Tensor:
        return times(value, self.to_beams)

    def energy(self, value: Tensor, amplitudes: Tensor) -> Tensor:
        """The prior's, |w|², per chain."""
        held = (as_reals(amplitudes).square() * self.stiffness).sum((1, 3))
        return as_reals(value).square().sum((1, 3)) - held

    def slope(self, value: Tensor, amplitudes: Tensor, of_reports: Tensor) -> Tensor:
        """Of the whole energy in z, from that of the reports in Y, which it overwrites."""
        as_reals(of_reports).addcmul_(as_reals(amplitudes), self.stiffness, value=-1)
        return times(of_reports, self.from_beams).add_(value)

    def conditional(self, values: Tensor, slopes: Tensor) -> Conditional:
        """From samples of z and their `slope`.

        By Stein's identity E[zᴴz] = I + E[(z − slope)ᴴ z]. In that form a direction that no
        report sees adds no noise to `found`.
        """
        pull, settled, dtype = self.pull, self.settled_pull, self.prior.dtype
        explained = pull.mH @ pull
        expected, seen = explained.baddbmm(settled.mH, settled, alpha=-1), settled
        if self.is_fixed:  # S holds more than the UE has seen, and that part is averaged out
            sharp = cholesky(self.information / NUGGET + identity_like(self.information))
            unseen = solve_lower(sharp, pull)
            explained = explained.baddbmm_(unseen.mH, unseen, alpha=-1)
            unseen = torch.linalg.solve_triangular(sharp.mH, unseen, upper=True)
            seen = solve_lower(self.mass, pull - unseen)
        pulls, centres = times(values.to(dtype), seen), times((values - slopes).to(dtype), settled)
        left, right = (rows.view(len(pull), -1, pull.shape[2]) for rows in (centres, pulls))
        found = hermitian(left.mH @ right).div_(right.shape[1])
        means, centres = (times(rows, self.prior).to(values.dtype) for rows in (pulls, centres))
        spreads = (self._left_open(x).to(values.dtype) for x in (explained, expected))
        by_tap = (x.unflatten(0, (-1, self.taps)).to(values.dtype) for x in (found, expected))
        return Conditional(means, centres, *spreads, *by_tap)

    def along(self, change: Tensor, values: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor]:
        """The slope of the log evidence along that `change` of the kernel, and its information."""
        change, rows = self._over_rounds(change), values.shape[1] // self.taps
        parts = [x.view(len(change), -1, x.shape[3]) for x in (values, values - slopes)]
        both = torch.cat(parts, 1)
        for factor in (self.mass, self.root):
            both = torch.linalg.solve_triangular(factor, both, upper=False, left=False)
        pulls, centres = both.chunk(2, 1)
        stiffness = self.stiffness[:, 0, 0, ::2].repeat_interleave(self.taps, 0)[..., None]
        expected = stiffness * (change - self.from_beams @ (self.to_beams @ (stiffness * change)))
        found = (pulls @ change * centres.conj()).real.sum((1, 2)) / values.shape[2]
        slope = found - rows * trace(expected)
        information = rows * (expected * expected.mT).real.sum((1, 2))
        return slope.view(-1, self.taps).sum(1), information.view(-1, self.taps).sum(1)

    def _cross(self, correlations: Tensor) -> Tensor:
        return (self.beams * self._by_amplitude(correlations)).mH

    def _left_open(self, explained: Tensor) -> Tensor:
        spread = self.prior.baddbmm(self.prior @ explained, self.prior, alpha=-1)
        return spread.view(-1, self.taps, *spread.shape[1:]).mean(1)

    def _by_amplitude(self, kernel: Tensor) -> Tensor:
        return kernel.repeat_interleave(self.taps, 0).repeat_interleave(self.width, 2)

    def _over_rounds(self, kernel: Tensor) -> Tensor:
        """The covariance of Y under that `kernel`."""
        by_round = torch.view_as_real(self.in_space.unflatten(1, (-1, self.width)))
        product = by_round * self._by_amplitude(kernel)[:, :, None, :, None]
        return torch.view_as_complex(product).flatten(1, 2)
