"""How far each field of each report is trusted, and the CQIs' term of the likelihood."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ccm_torch.methods.model.averaging import Averaging
from ccm_torch.methods.model.record import LEAKAGE, Record
from ccm_torch.methods.noise import power_ratio
from ccm_torch.methods.protocols import Context

SHARPNESS = 35.0  # β; even exact reports are softened, or the chains would not mix in their time
CQI_SPREAD = 2.0  # of a log CQI, over that of a rival's lead, which shares most of its errors
CURVATURE = 3.0  # of a report's energy per unit of β, which the pilot's ports share
TAIL_DEGREES = 4.0  # of Student's t for a CQI's error; the usual choice of robust regression


@dataclass(frozen=True)
class Evidence:
    """Gains are in units of each report's wideband CQI. A missing report has zero weights.

    Arrays are (trials, subbands or CQIs, 1, rounds), and so broadcast over the chains.
    """

    record: Record
    scale: Tensor  # (trials, rounds): of the beams, for a channel of norm 1
    sharpness: Tensor  # β of each PMI
    floor: Tensor  # the gain behind it that the channel does not account for
    expected: Tensor  # the log gain that each CQI calls for
    weight: Tensor  # its 1 / σ²
    share: Tensor  # its share in the level of its round, which is their mean misfit
    level_variance: Tensor  # of that level, without the round's jitter
    shrinkage: Tensor  # taking this much of the level off each misfit allows for the jitter
    anchor: Tensor  # each CQI's share in the common scale
    limits: tuple[Tensor, Tensor]  # of its misfit, which an open end cuts off at zero
    averaging: Averaging | None

    @classmethod
    def of(cls, record: Record, log_power: Tensor, context: Context, rows: int) -> Self:
        """`log_power` is that of the channel, tr C. Its `rows` average the noise."""
        subbands, error = context.settings.reported_subbands, power_ratio(context.settings.ceq_db)
        scale, averaging = (log_power[:, None] - record.log_cqi).exp().float(), None
        if kept := context.settings.ue_averaging:
            averaging = Averaging.of(record, scale := scale.nan_to_num(0), kept)
        else:
            scale = scale.where(record.received, 0.0)
        low, high, closed = (x.mT[:, :, None] for x in (record.low, record.high, record.closed))
        received, floor = record.received[:, None, None], (record.noise * scale)[:, None, None]
        middle = ((low + high) / 2).where(closed, low.where(high.isinf(), high)).nan_to_num(0, 0, 0)

        leakage, gain = LEAKAGE * bool(subbands), middle.exp()
        noise = error / (1 + error) + floor / (gain + floor)
        noise = (noise + leakage / (gain + leakage)) / rows
        noise[:, 0] /= subbands or 1
        variance = (CQI_SPREAD / SHARPNESS) ** 2 + noise
        if averaging:
            tail = averaging.tail[:, None, None]
            floor, variance = floor + tail * gain[:, bool(subbands) :], variance + tail.square()
        weight = received / (variance + (high - low).where(closed, 0.0).square() / 12)
        sharpness = received * CQI_SPREAD * variance[:, bool(subbands) :].rsqrt()
        free = torch.full_like(middle, torch.inf)
        telling = weight * (closed + 1e-6)
        share = _shares(telling, 1)
        level_variance = (share.square() / weight).sum(1, keepdim=True).where(received, 1.0)
        left = level_variance / (level_variance + record.jitter[:, None, None])
        return cls(
            record,
            scale.sqrt(),
            sharpness,
            (floor + leakage + 1e-6).where(received, 1.0).expand_as(sharpness).contiguous(),
            middle,
            # Open ends set the scale only where no other CQI does, and then they say nothing.
            weight * closed.flatten(1).any(1).view(-1, 1, 1, 1),
            share,
            level_variance,
            1 - left.sqrt(),
            _shares(telling * left, (1, 3)),
            (-free.masked_fill(low.isinf(), 0), free.masked_fill(high.isinf(), 0)),
            averaging,
        )

    @property
    def beams(self) -> Tensor:
        """Side by side, in units of the CQIs: (trials, antennas, rounds · beams)."""
        return (self.record.beams * self.scale[..., None, None]).flatten(1, 2).mT

    def stiffness(self, ports: int) -> Tensor:
        """Λ, about the curvature of the energy in each amplitude: (trials, rounds · beams)."""
        width, floor = self.record.width, self.floor[:, 0, 0].clamp_min(1)
        by_round = CURVATURE / ports * self.sharpness.mean((1, 2)) / floor
        return by_round.where(self.record.received, 1.0).repeat_interleave(width, 1)

    def tempered(self, share: float) -> Self:
        """With the newest report at `share` of its sharpness."""
        factor = torch.ones_like(self.scale[0])
        factor[-1:].fill_(share)
        return replace(
            self,
            sharpness=self.sharpness * factor,
            weight=self.weight * factor.square(),
            anchor=_shares(self.anchor * factor.square(), (1, 3)),
        )

    def log_scale(self, log_gains: Tensor) -> Tensor:
        """Per chain, the log of the factor by which its gains exceed the CQIs."""
        return ((log_gains - self.expected) * self.anchor).sum((1, 3), keepdim=True)

    def misfit(self, log_gains: Tensor) -> tuple[Tensor, Tensor]:
        """Each log gain's distance from its CQI at the common scale, and the energy's slope."""
        misfit = (log_gains - self.expected).sub_(self.log_scale(log_gains))
        misfit.addcmul_(self._level(misfit), self.shrinkage, value=-1).clamp_(*self.limits)
        pull = misfit * self.weight
        pull.addcmul_(pull.sum(1, keepdim=True).mul_(self.shrinkage), self.share, value=-1)
        return misfit, pull.addcmul_(pull.sum((1, 3), keepdim=True), self.anchor, value=-1)

    def jitter(self, log_gains: Tensor, usual: Tensor) -> tuple[Tensor, Tensor]:
        """The `usual` variance of the jitter after a step of Fisher scoring, and each round's.

        Jitter is fresh in each round, so what consecutive misses share is motion and does not
        count. A round that the others contradict gets more, by a step of EM for Student's t.
        """
        own, heard = self.level_variance[:, 0, 0], self.record.received
        misses = self._level(self.misfit(log_gains)[0])[:, 0] * own.rsqrt()[:, None]
        misses = misses.nan_to_num(0, 0, 0) * heard[:, None]  # in standard deviations
        squares = misses.square().mean(1)
        shared = pad((misses[..., 1:] * misses[..., :-1]).mean(1), (1, 0))
        trust = heard / (own + usual[:, None])
        step = ((squares - shared - 1) * trust).sum(1) / trust.square().sum(1)
        usual = (usual + step.nan_to_num(0)).clamp_min(0)
        excess = squares * (own + self.record.jitter) - own - usual[:, None]
        return usual, usual[:, None] + excess.clamp_min(0) / (TAIL_DEGREES + 1)

    def _level(self, misfit: Tensor) -> Tensor:
        return (misfit * self.share).sum(1, keepdim=True)


def _shares(weights: Tensor, axes: int | tuple[int, ...]) -> Tensor:
    return weights / weights.sum(axes, keepdim=True).clamp_min(1e-30)
