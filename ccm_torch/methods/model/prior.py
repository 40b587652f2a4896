"""The covariance R of each delay tap, whose angular part is learnt from the reports."""

import torch
from torch import Tensor

from ccm_torch.core.batch import all_finite, choose
from ccm_torch.core.linalg import hermitian, identity_like, trace, unit_trace
from ccm_torch.methods.history import proper_covariance
from ccm_torch.methods.model.hypotheses import MEMORY
from ccm_torch.methods.model.process import Conditional
from ccm_torch.methods.protocols import Context
from ccm_torch.nr.sectors import spanned_sector
from ccm_torch.nr.type1 import dft_beams

HINTED_SHARE = 0.7  # of the power, that the best sector or a good history accounts for
DELAY_SPREAD = 2.0  # in taps, before any report: 200 ns at 10 MHz, as in a town
SMOOTHING = 0.5  # the observations that the smoothed spectrum is worth, in each azimuth
AZIMUTH_BLUR = 0.5  # the share of a beam's power that smoothing gives to its two neighbours
SEPARABLE_SHARE = 0.5  # and the share that it spreads as if all delays had the same azimuths


def hints(context: Context) -> tuple[Tensor, Tensor]:
    """The covariance that the first pilot suggests, and the history: (trials, antennas, antennas).

    The history's trace says how far it is trusted: 0 for none, and less than 1 if it has little
    power in the sector that is now the best.
    """
    pilot, ports = context.first_pilot, context.ports
    sector = unit_trace(pilot @ pilot.mH).to(torch.complex64)
    history, chosen = torch.zeros_like(sector), torch.zeros_like(sector.real[:, :1, :1])
    spanned = spanned_sector(pilot, context.panel, ports)
    if context.settings.chose_sector and spanned is not None:
        chosen = chosen + spanned.any(1)[:, None, None]
    if context.historical_covariance is not None and context.has_history is not None:
        past = choose(
            context.has_history, proper_covariance(context.historical_covariance), history
        )
        inside = ports.size * trace(sector @ past)[:, None, None]
        history = past * (1 - chosen * (1 - inside / HINTED_SHARE).clamp_min(0))
    white = identity_like(sector) / context.panel.size
    return white + HINTED_SHARE * chosen * (sector - white), history


class Prior:
    """R_d = (1 − ε) (I₂ ⊗ Σ_g γ[d, g] a_g a_gᴴ ⊗ Φ, blended with the history) + ε I / N_A.

    a_g are beams in azimuth, and all taps share Φ, over the elevation. A tap has the power
    p_d = Σ_g γ[d, g], and their mean is 1. Clusters are few and narrow, so most γ fade.
    """

    STATE = ("powers", "elevation", "reports")

    def __init__(self, context: Context, start: Tensor, white: Tensor) -> None:
        self.panel, self.white = context.panel, white[:, None, None]
        beams = dft_beams(self.panel.columns, self.panel.oversampling[0]).to(start).T
        self.azimuths = (beams[:, :, None] * beams.conj()[:, None]).flatten(1)
        # A receiver's timing puts the first path near tap 0, and some of it leaks to the last.
        taps = context.settings.reported_subbands or 1
        delays = (torch.arange(taps, device=start.device)[:, None] + 1) % taps - 1
        self.profile = taps * (-delays.abs() / DELAY_SPREAD).softmax(0)
        blocks = self._blocks(start[:, None])
        self.elevation = self._over_elevation(blocks)
        spectrum = self._over_azimuth(blocks, identity_like(self.elevation)[None])
        self.powers = self.first_powers = _normalised(self.profile * spectrum)
        self.reports = torch.zeros_like(white)

    def covariances(self, history: Tensor) -> Tensor:
        """(trials, taps, antennas, antennas)."""
        (trials, taps, _), columns, rows = self.powers.shape, self.panel.columns, self.panel.rows
        across = (self._rays(history) * self.powers).to(history.dtype) @ self.azimuths
        half = across.view(trials, taps, columns, 1, columns, 1) * self.elevation.view(
            trials, 1, 1, rows, 1, rows
        )
        past = (1 - self.white) * HINTED_SHARE * history
        covariances = self.powers.sum(2)[..., None, None] * past[:, None]
        covariances.diagonal(dim1=2, dim2=3).add_(self.white / self.panel.size)
        by_polarisation = covariances.view(trials, taps, 2, columns, rows, 2, columns, rows)
        by_polarisation.diagonal(dim1=2, dim2=5).add_(half[..., None], alpha=0.5)
        return covariances

    def learn(self, given: Conditional, history: Tensor, doppler: Tensor, received: Tensor) -> None:
        """MacKay's update: each power grows by what the reports found over what was expected.

        A moving channel shows a new fade every π radians, and each step then counts for less.
        """
        self.reports = (self.reports + received).clamp_max(MEMORY)
        fades = (1 + doppler * self.reports / torch.pi)[:, None, None]
        own = fades * self._rays(history) * self.powers / 2
        found, expected = (
            own * self._over_azimuth(self._blocks(part), self.elevation)
            for part in (given.found, given.expected)
        )
        powers = (found * self.powers + SMOOTHING * self._smoothed()) / (expected + SMOOTHING)
        powers = _normalised(self.powers.lerp(powers, 1 / fades))
        elevation = self._over_elevation(self._blocks(given.band_moment[:, None]))
        elevation = self.elevation + (elevation - self.elevation) / fades
        good = received & all_finite(powers) & all_finite(elevation)
        self.powers = choose(good, powers, self.powers)
        self.elevation = choose(good, elevation, self.elevation)

    def restart(self, trials: Tensor) -> None:
        """After a sudden change the power may come from anywhere."""
        even = _normalised(self.profile.expand_as(self.powers))
        flat = unit_trace(identity_like(self.elevation)).expand_as(self.elevation)
        self.powers = choose(trials, even, self.powers)
        self.elevation = choose(trials, flat, self.elevation)
        self.reports = self.reports * ~trials

    def _rays(self, history: Tensor) -> Tensor:
        """The share of the angular part."""
        return (1 - self.white) * (1 - HINTED_SHARE * trace(history)[:, None, None])

    def _smoothed(self) -> Tensor:
        """What the powers are drawn towards, so that a faded one can come back."""
        beside = (self.powers.roll(1, 2) + self.powers.roll(-1, 2)) / 2
        smooth = self.powers.lerp(beside, AZIMUTH_BLUR)
        separable = _normalised(smooth.sum(2, keepdim=True) * smooth.sum(1, keepdim=True))
        return smooth.lerp(separable, SEPARABLE_SHARE).lerp(self.first_powers, self.white)

    def _blocks(self, matrices: Tensor) -> Tensor:
        """Summed over the polarisations: (trials, taps, pairs of columns, pairs of rows)."""
        sides = (2, self.panel.columns, self.panel.rows)
        both = matrices.view(*matrices.shape[:2], *sides, *sides).diagonal(dim1=2, dim2=5).sum(6)
        return both.transpose(3, 4).flatten(4).flatten(2, 3)

    def _over_azimuth(self, blocks: Tensor, elevation: Tensor) -> Tensor:
        weighted = (blocks * elevation.flatten(1).conj()[:, None, None]).sum(3)
        return (weighted @ self.azimuths.mH).real.clamp_min(0)

    def _over_elevation(self, blocks: Tensor) -> Tensor:
        summed = blocks[:, :, :: self.panel.columns + 1].sum((1, 2))
        return unit_trace(hermitian(summed.view(-1, self.panel.rows, self.panel.rows)))


def _normalised(powers: Tensor) -> Tensor:
    return powers / powers.sum(2, keepdim=True).mean(1, keepdim=True)
