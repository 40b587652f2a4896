"""How well sampled taps explain each subband's i2 and CQI.

With a and b the amplitudes behind the two polarisations, turned by the reported co-phase, that
co-phase is the best if Σ āb lies within 45° of the real axis. The gain is Σ |a + b|².
The rivals of i1 are left out, which costs little and saves three quarters of the unknowns.
"""

import cmath
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import softplus

from ccm_torch.core.linalg import abs2, as_reals
from ccm_torch.methods import tuning
from ccm_torch.methods.inference.score import Score
from ccm_torch.methods.protocols import Context
from ccm_torch.methods.subbands.record import SubbandRecord
from ccm_torch.nr.type1 import dft_beams

TAILS = 5.0  # degrees of freedom of a subband's CQI


@dataclass(frozen=True)
class SubbandEvidence:
    """As (trials, subbands or 1, 1, rounds), which broadcasts over the chains."""

    turns: Tensor  # by 45° more, so that the right quadrant is the first
    steepness: Tensor
    floor: Tensor
    low: Tensor
    high: Tensor
    band_low: Tensor
    band_high: Tensor
    weight: Tensor  # 0 for a missing report

    @classmethod
    def of(cls, record: SubbandRecord) -> Self:
        low, middle, high = record.ends.permute(2, 0, 3, 1).unsqueeze(3).contiguous()
        band_low, band_high = record.band_ends.permute(2, 0, 1)[:, :, None, None]
        return cls(
            record.turns.mT.unsqueeze(2).contiguous() * cmath.exp(0.25j * math.pi),
            tuning.CO_PHASE_SHARPNESS * (-middle / 2).exp(),
            record.floor[:, None, None],
            low,
            high,
            band_low,
            band_high,
            record.received.float()[:, None, None],
        )

    @property
    def stiffness(self) -> Tensor:
        return tuning.SUBBAND_MASS * self.weight[:, 0, 0]

    def tempered(self, share: float) -> Self:
        weight = self.weight.clone()
        weight[..., -1] *= share
        return replace(self, weight=weight)

    def near(self, context: Context, received: Callable[[], Tensor]) -> Self:
        """There are no rival codewords to shortlist."""
        return self


class SubbandLikelihood:
    """Values are (trials, taps · rank, chains, rounds · 2), with as many taps as subbands."""

    def __init__(self, subbands: int, amplitudes: Tensor) -> None:
        self.amplitudes = amplitudes[:, None, None]  # of the rows, which are sampled at equal power
        self.to_taps = dft_beams(subbands, 1).to(amplitudes.device, torch.complex64)
        self.to_subbands = self.to_taps.mH.resolve_conj().contiguous()

    def by_subband(self, taps: Tensor) -> Tensor:
        """From (trials, taps, rank, chains, size) to the same by subband, at the rows' powers."""
        flat = taps.reshape(len(taps), len(self.to_taps), -1)
        subbands = (self.to_subbands @ flat).view(taps.shape)
        as_reals(subbands).mul_(self.amplitudes)
        return subbands

    def _measured(self, received: Tensor, evidence: SubbandEvidence) -> tuple[Tensor, ...]:
        """a, b, the turned Σ āb as pairs of reals, and the gains."""
        subbands = self.by_subband(received.unflatten(1, (len(self.to_taps), -1)))
        a, b = subbands.unflatten(4, (-1, 2)).movedim(5, 0).contiguous()
        product = torch.view_as_real((a.conj() * b).sum(2).mul_(evidence.turns))
        gains = abs2(a).add_(abs2(b)).sum(2).add_(evidence.floor)
        return a, b, product, gains.add_(product[..., 0] + product[..., 1], alpha=math.sqrt(2))

    def evaluate(
        self, received: Tensor, evidence: SubbandEvidence, with_energy: bool
    ) -> tuple[Tensor | None, Tensor, Tensor]:
        """Energy per chain if asked for, half its gradient, and the mean log gains."""
        a, b, product, gains = self._measured(received, evidence)
        logs, steepness = gains.log(), evidence.steepness[..., None]
        band = logs.mean(1, keepdim=True)
        miss = (logs - logs.clamp(evidence.low, evidence.high)).div_(tuning.SUBBAND_CQI_SPREAD)
        band_miss = band - band.clamp(evidence.band_low, evidence.band_high)
        band_miss, tails = band_miss / tuning.BAND_CQI_SPREAD, miss.square().div_(TAILS).add_(1)
        wrong = product.mul_(steepness).neg_()

        in_gain = miss.div_(tails).div_(tuning.SUBBAND_CQI_SPREAD)
        in_gain.add_(band_miss, alpha=1 / (tuning.BAND_CQI_SPREAD * logs.shape[1]))
        in_gain.div_(gains).mul_(evidence.weight)
        in_product = wrong.sigmoid().mul_(steepness * evidence.weight[..., None])
        in_product.sub_(in_gain[..., None], alpha=math.sqrt(2))
        across = torch.view_as_complex(in_product).mul_(evidence.turns.conj() / -2).unsqueeze(2)
        along = in_gain.unsqueeze(2)
        slopes = torch.stack(
            [(across.conj() * b).addcmul_(along, a), (across * a).addcmul_(along, b)], 5
        )
        as_reals(slopes.flatten(4)).mul_(self.amplitudes)
        gradient = (self.to_taps @ slopes.flatten(2)).view_as(received)
        if not with_energy:
            return None, gradient, band[:, 0]
        energy = softplus(wrong).sum(4).add_(tails.log_(), alpha=TAILS / 2).sum(1, keepdim=True)
        energy.addcmul_(band_miss, band_miss, value=0.5).mul_(evidence.weight)
        return energy.sum((1, 3)), gradient, band[:, 0]

    def score(self, predicted: Tensor, record: SubbandRecord) -> Score:
        """Of the newest report, from the chains' `predicted` amplitudes for it."""
        evidence = SubbandEvidence.of(record.at(slice(None), slice(-1, None)))
        _, _, product, gains = self._measured(predicted, evidence)
        # The two signs that make up an i2, each as a normal variable over the chains.
        spread = product.var(2).mean(3, keepdim=True) + evidence.steepness**-2
        right = torch.special.ndtr(product.mean(2) * (tuning.TIMIDITY * spread).rsqrt())
        chances = 2 * right * (1 - tuning.OUTLIERS) + tuning.OUTLIERS
        of_pmi = tuning.SUBBAND_WORTH * chances.log().sum((1, 2, 3))
        logs = gains.log()
        mean = logs.mean(2, keepdim=True)
        # Exact gains are forgiven about as much as those of an index.
        low, high, least = evidence.low, evidence.high, tuning.SUBBAND_CQI_SPREAD
        error = mean - mean.clamp(low.minimum(high - least), high.maximum(low + least))
        surprise = error.square() / (logs.var(2, keepdim=True) + tuning.SUBBAND_CQI_SPREAD**2)
        judged = record.received[:, -1] & ~record.saturated
        surprise = surprise.mean((1, 2, 3))
        excess = (surprise - tuning.SURPRISE_LEEWAY).clamp(*tuning.SURPRISE_EXCESSES)
        nats = of_pmi - excess / 2
        nats, of_pmi = (part.where(judged, 0.0).nan_to_num(0, 0, 0) for part in (nats, of_pmi))
        return Score(nats, of_pmi, torch.zeros_like(nats), surprise.where(judged, torch.nan))
