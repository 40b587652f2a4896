"""The covariance of each delay tap, learnt by climbing the marginal likelihood."""

import torch
from torch import Tensor

from ccm_torch.core.batch import all_finite, choose
from ccm_torch.core.linalg import eigh, hermitian, identity_like, unit_trace
from ccm_torch.methods import tuning
from ccm_torch.methods.history import proper_covariance
from ccm_torch.methods.protocols import Context
from ccm_torch.nr.type1 import dft_beams

OVERSAMPLING = 4


def row_amplitudes(ue_antennas: int | None, subbands: int) -> Tensor:
    """Of H's rows, at a mean power of 1. Weaker ones stand for UE antennas that may not be there,
    and for the fading within subbands that are few and wide.
    """
    rows = min(ue_antennas or tuning.TRACKED_ROWS, tuning.ROWS_AT_UNKNOWN_RANK)
    powers = [1.0 if ue_antennas else tuning.ROW_DECAY**row for row in range(rows)]
    powers += [power for power in (1 / subbands, 1 / subbands**2) if power >= tuning.FAINTEST_ROW]
    return (torch.tensor(powers) * len(powers) / sum(powers)).sqrt()


class TapPrior:
    """R_d = Φ ⊗ Σ_g γ[d, g] a_g a_gᴴ + δ[d] · I + ε[d] · history, with a mean trace of 1.

    a_g are beams in azimuth, and all taps share Φ, over polarisation and elevation. A cluster
    has one delay and few azimuths, so most of the powers γ fade.
    """

    STATE = ("powers", "others", "pattern")

    def __init__(self, context: Context, taps: int) -> None:
        pilot, self.panel = context.first_pilot, context.panel
        beams = dft_beams(self.panel.columns, OVERSAMPLING).to(pilot.device, torch.complex64).T
        self.azimuths = (beams[:, :, None] * beams.conj()[:, None]).flatten(1)
        sector = unit_trace(pilot @ pilot.mH).to(torch.complex64)
        side = 2 * self.panel.rows
        self.pattern = unit_trace(identity_like(sector[:, :side, :side])).repeat(len(pilot), 1, 1)
        self.white = identity_like(sector) / self.panel.size
        history, present = torch.zeros_like(sector), torch.zeros_like(sector.real[:, 0, 0])
        if context.historical_covariance is not None and context.has_history is not None:
            past = proper_covariance(context.historical_covariance)
            history = choose(context.has_history, past, history)
            present = present + context.has_history
        self.parts = torch.stack([self.white.expand_as(history), history], 1).flatten(2)

        # Only a first pilot that was chosen for this user says where its power lies.
        sector = sector if context.settings.chose_sector else self.white
        seen = self._by_azimuth(self._split((sector + history)[:, None])).clamp_min(0)
        seen = seen / seen.sum(2, keepdim=True)
        self.first_azimuths = seen.lerp(seen.mean(2, keepdim=True), 1 - tuning.FIRST_SECTOR_SHARE)
        delays = torch.arange(taps, device=pilot.device)[:, None]
        # A receiver's timing puts the first path near tap 0, and some of it leaks to the last.
        profile = (-delays / tuning.FIRST_DELAY_SPREAD).exp() + 0.02
        profile += 0.5 * (-(taps - delays) / 0.7).exp()
        self.first_profile = profile / profile.mean()
        shares = torch.stack([0 * present + tuning.FIRST_DIFFUSE, tuning.FIRST_PAST * present], 1)
        self.others = self.first_profile * shares[:, None]
        self.powers = self.first_profile * self.first_azimuths * (1 - shares.sum(1))[:, None, None]

    def covariances(self) -> Tensor:
        """(trials, taps, antennas, antennas)."""
        (trials, taps, _), columns, rows = self.powers.shape, self.panel.columns, self.panel.rows
        across = self._across().view(trials, taps, 1, columns, 1, 1, columns, 1)
        rays = across * self.pattern.view(trials, 1, 2, 1, rows, 2, 1, rows)
        others = self.others.clone()
        others[..., 0] += tuning.LEAST_DIFFUSE * self.powers.sum(2)
        rest = (others.to(rays.dtype) @ self.parts).view(trials, taps, *self.white.shape)
        return rest.add_(rays.reshape(rest.shape))

    def learn(self, found: Tensor, expected: Tensor, received: Tensor) -> Tensor:
        """MacKay's update: each power grows by what the reports `found` over what was `expected`.

        The two differ by the slope in R_d. Gives the factor by which the total has grown.
        """
        split = [self._split(part) for part in (found, expected)]
        target = self._smoothed()
        powers = _stepped(
            self.powers, self._by_azimuth(split[0]), self._by_azimuth(split[1]), target
        )
        inner = ((part.flatten(2) @ self.parts.mH).real for part in (found, expected))
        target = target.sum(2, keepdim=True) * self.others.sum(1, keepdim=True)
        target = target / self.powers.sum((1, 2), keepdim=True)
        others = _stepped(self.others, next(inner), next(inner), target)
        across = self._across().flatten(1).conj()[:, None]
        pattern = self._pattern(*((across @ x.flatten(1, 2)).view_as(self.pattern) for x in split))

        total = (powers.sum(2) + others.sum(2)).mean(1)
        good = received & total.isfinite() & all_finite(pattern)
        self.powers = choose(good, powers / total[:, None, None], self.powers)
        self.others = choose(good, others / total[:, None, None], self.others)
        self.pattern = choose(good, pattern, self.pattern)
        return total.where(good, 1.0)

    def restart(self, trials: Tensor) -> None:
        """After a sudden change the power may come from any azimuth."""
        even = self.first_profile * self.powers.mean((1, 2), keepdim=True)
        self.powers = choose(trials, even.lerp(self.powers, tuning.KEPT_AT_JUMP), self.powers)

    def _smoothed(self) -> Tensor:
        """What the powers are drawn towards, so that a faded one can come back."""
        smooth = self.powers
        for axis, blur in ((2, tuning.AZIMUTH_BLUR), (1, tuning.DELAY_BLUR)):
            smooth = smooth.lerp((smooth.roll(1, axis) + smooth.roll(-1, axis)) / 2, blur)
        total = smooth.sum((1, 2), keepdim=True)
        azimuths = (smooth.sum(1, keepdim=True) / total).lerp(self.first_azimuths, 0.03)
        profile = smooth.sum(2, keepdim=True)
        profile = profile.lerp(profile.mean(1, keepdim=True) * self.first_profile, 0.05)
        return (smooth + profile * azimuths) / 2

    def _pattern(self, found: Tensor, expected: Tensor) -> Tensor:
        """The same update for a matrix."""
        root, identity = _power(self.pattern, 0.5), identity_like(self.pattern)
        found, expected = (
            root @ x @ root + tuning.PATTERN_COUNT * identity for x in (found, expected)
        )
        step = root @ _power(expected, -0.5)
        pattern = unit_trace(hermitian(step @ _power(found, 1, tuning.PATTERN_COUNT) @ step.mH))
        return pattern + 0.02 * (identity / len(identity) - pattern)

    def _across(self) -> Tensor:
        return self.powers.to(self.azimuths.dtype) @ self.azimuths

    def _split(self, matrices: Tensor) -> Tensor:
        """As (trials, taps, entries in azimuth, entries of Φ)."""
        sides = (2, self.panel.columns, self.panel.rows)
        blocks = matrices.reshape(*matrices.shape[:2], *sides, *sides)
        return blocks.permute(0, 1, 3, 6, 2, 4, 5, 7).flatten(4).flatten(2, 3)

    def _by_azimuth(self, split: Tensor) -> Tensor:
        weighted = split.flatten(1, 2) @ self.pattern.flatten(1).conj()[..., None]
        return (weighted.view(split.shape[:3]) @ self.azimuths.mH).real


def _stepped(powers: Tensor, found: Tensor, expected: Tensor, target: Tensor) -> Tensor:
    count = tuning.POWER_COUNT
    new = (powers.square() * found.clamp_min(0) + count * target) / (powers * expected + count)
    return new.clamp(powers / tuning.LARGEST_STEP, powers * tuning.LARGEST_STEP)


def _power(matrices: Tensor, exponent: float, least: float = 1e-6) -> Tensor:
    values, vectors = eigh(matrices)
    return (vectors * values.clamp_min(least)[:, None] ** exponent) @ vectors.mH
