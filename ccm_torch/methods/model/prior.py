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
DELAY_SPREAD = 4.0  # in taps, before any report: 400 ns at 10 MHz, as in a town
SMOOTHING = 0.25  # the observations that the smoothed spectrum is worth per azimuth, in all taps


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
    """R_d = (1 − ε) (Φ ⊗ Σ_g γ[d, g] a_g a_gᴴ, blended with the history) + ε p_d I / N_A.

    a_g are beams in azimuth, and all taps share Φ, over polarisation and elevation. A tap has the
    power p_d = Σ_g γ[d, g], and their mean is 1. Clusters are few and narrow, so most γ fade.
    """

    STATE = ("powers", "pattern", "reports")

    def __init__(self, context: Context, start: Tensor, white: Tensor) -> None:
        self.panel, self.white = context.panel, white[:, None, None]
        beams = dft_beams(self.panel.columns, self.panel.oversampling[0]).to(start).T
        self.azimuths = (beams[:, :, None] * beams.conj()[:, None]).flatten(1)
        # A receiver's timing puts the first path near tap 0, and some of it leaks to the last.
        taps = context.settings.reported_subbands or 1
        delays = (torch.arange(taps, device=start.device)[:, None] + 1) % taps - 1
        self.profile = taps * (-delays.abs() / DELAY_SPREAD).softmax(0)
        blocks = self._blocks(start[:, None])
        self.pattern = self._pattern(blocks, 1)
        spectrum = self._over_azimuth(blocks, identity_like(self.pattern)[None])
        self.powers = self.first_powers = _normalised(self.profile * spectrum)
        self.reports = torch.zeros_like(white)

    def covariances(self, history: Tensor) -> Tensor:
        """(trials, taps, antennas, antennas)."""
        (trials, taps, _), columns, rows = self.powers.shape, self.panel.columns, self.panel.rows
        across = self._across(history).view(trials, taps, 1, columns, 1, 1, columns, 1)
        rays = across * self.pattern.view(trials, 1, 2, 1, rows, 2, 1, rows)
        past = (1 - self.white) * HINTED_SHARE * history
        rest = past + self.white / self.panel.size * identity_like(past)
        powers = self.powers.sum(2)[..., None, None]
        return rays.reshape(trials, taps, *past.shape[1:]).addcmul_(powers, rest[:, None])

    def learn(self, given: Conditional, history: Tensor, doppler: Tensor, received: Tensor) -> None:
        """MacKay's update: each power grows by what the reports found over what was expected.

        A moving channel shows a new fade every π radians, and each step then counts for less.
        """
        self.reports = (self.reports + received).clamp_max(MEMORY)
        fades = (1 + doppler * self.reports / torch.pi)[:, None, None]
        own = fades * self._rays(history) * self.powers
        found, expected = (
            own * self._over_azimuth(self._blocks(part), self.pattern)
            for part in (given.found, given.expected)
        )
        taps = self.powers.shape[1]
        count = SMOOTHING / taps
        powers = (found * self.powers + count * self._smoothed()) / (expected + count)
        powers = _normalised(self.powers.lerp(powers, 1 / fades))
        effective_taps = taps / self.powers.sum(2, keepdim=True).square().mean(1, keepdim=True)
        pattern = self._pattern(self._blocks(given.band_moment[:, None]), fades * effective_taps)
        pattern = self.pattern + (pattern - self.pattern) / fades
        good = received & all_finite(powers) & all_finite(pattern)
        self.powers = choose(good, powers, self.powers)
        self.pattern = choose(good, pattern, self.pattern)

    def restart(self, trials: Tensor) -> None:
        """After a sudden change the power may come from any azimuth, but Φ seldom changes."""
        even = _normalised(self.profile.expand_as(self.powers))
        self.powers = choose(trials, even, self.powers)
        self.reports = self.reports * ~trials

    def _rays(self, history: Tensor) -> Tensor:
        """The share of the angular part."""
        return (1 - self.white) * (1 - HINTED_SHARE * trace(history)[:, None, None])

    def _smoothed(self) -> Tensor:
        """What the powers are drawn towards, so that a faded one can come back."""
        blurred = (self.powers.roll(1, 2) + self.powers + self.powers.roll(-1, 2)) / 3
        return blurred.lerp(self.first_powers, self.white)

    def _across(self, history: Tensor) -> Tensor:
        """The angular part in azimuth: (trials, taps, pairs of columns)."""
        return (self._rays(history) * self.powers).to(history.dtype) @ self.azimuths

    def _blocks(self, matrices: Tensor) -> Tensor:
        """As (trials, taps, pairs of columns, entries of Φ)."""
        sides = (2, self.panel.columns, self.panel.rows)
        both = matrices.view(*matrices.shape[:2], *sides, *sides)
        return both.permute(0, 1, 3, 6, 2, 4, 5, 7).flatten(4).flatten(2, 3)

    def _over_azimuth(self, blocks: Tensor, pattern: Tensor) -> Tensor:
        weighted = blocks.flatten(1, 2) @ pattern.flatten(1).conj()[..., None]
        return (weighted.view(blocks.shape[:3]) @ self.azimuths.mH).real.clamp_min(0)

    def _pattern(self, blocks: Tensor, fades: Tensor | int) -> Tensor:
        """Φ. In a single fade the polarisations always seem coherent, so that counts for none."""
        summed = blocks[:, :, :: self.panel.columns + 1].sum((1, 2))
        whole = summed.view(-1, 2, self.panel.rows, 2, self.panel.rows)
        apart = whole.diagonal(dim1=1, dim2=3).mean(3)[..., None].expand(-1, -1, -1, 2)
        apart = apart.diag_embed(dim1=1, dim2=3)
        whole, apart = (x.flatten(3).flatten(1, 2) for x in (whole, apart))
        return unit_trace(hermitian(whole + (apart - whole) / fades))


def _normalised(powers: Tensor) -> Tensor:
    return powers / powers.sum(2, keepdim=True).mean(1, keepdim=True)
