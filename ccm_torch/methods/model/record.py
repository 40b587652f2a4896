"""The reports that the model works on."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ccm_torch.core.batch import Batch, choose
from ccm_torch.core.linalg import identity_like, squared_norm
from ccm_torch.methods.noise import power_ratio
from ccm_torch.methods.protocols import Context, Report
from ccm_torch.nr.atoms import align_to_report
from ccm_torch.nr.panel import MAX_RANK

WINDOW = 12  # rounds that the tracker keeps; a walker's channel decorrelates in about as many
LEAKAGE = 0.03  # of the band's gain: a subband never fades as deeply as the one tap sum for it


@dataclass(frozen=True)
class Record(Batch):
    """As (trials, rounds, …). A *beam* is a vector at the antennas whose amplitude is compared.

    They are the pilot's ports for a wideband report. For one by subband they are the pilot times
    i1's beams, in each polarisation: two at rank 1, and else four.
    Behind a UE that averages they are the plain ports, and `combiners` lead on to those.
    """

    beams: Tensor  # (trials, rounds, beams, antennas), of norm 1 together
    turns: Tensor  # (trials, rounds, subbands, beams): phases that make the PMI the first codeword
    log_cqi: Tensor  # the wideband CQI behind `beams`, which is the unit of the next two
    low: Tensor  # (trials, rounds, CQIs): the log of each interval's end, the band's first
    high: Tensor
    noise: Tensor  # the gain that the noise floor adds, for a channel of norm 1
    received: Tensor
    ri: Tensor
    pmi: Tensor  # (trials, rounds, subbands)
    sinr: Tensor  # NaN unless an index tells it
    jitter: Tensor  # the variance of an error that the log CQIs of a round share, as inferred
    max_rank: int  # no report so far has exceeded it
    combiners: Tensor | None = None  # (trials, rounds, ports, beams compared)
    intake: Tensor | None = None  # the share with which the pilot entered the UE's filter
    power: Tensor | None = None  # of the pilot as sent

    @classmethod
    def empty(cls, context: Context) -> Self:
        pilot, subbands = context.first_pilot, context.settings.reported_subbands
        ones = pilot.real.new_ones(len(pilot), subbands or 1)
        report = Report(pilot, 0 * ones[:, 0].long(), ones[:, 0], ones[:, 0] > 0)
        if subbands:
            report = replace(report, subband_pmi=0 * ones.long(), subband_cqi=ones)
        return cls.of(report, context).at(slice(None), slice(0))

    @classmethod
    def of(cls, report: Report, context: Context) -> Self:
        ri = torch.ones_like(report.pmi) if report.ri is None else report.ri
        max_rank = min(1 if report.ri is None else report.max_rank, context.ports.size)
        low, high = (end[:, None] for end in report.cqi_interval)
        kept = context.settings.ue_averaging
        pilot = (
            identity_like(report.pilot[:, : context.ports.size]).expand(len(ri), -1, -1)
            if kept
            else report.pilot
        )
        if report.subband_pmi is None or report.subband_cqi is None:
            pmi = report.pmi[:, None]
            beams = align_to_report(pilot, context.codebook.T[report.pmi * (ri == 1)]).mT
            turns = torch.ones_like(beams[:, None, :, 0])
        else:
            # Room for the ranks allowed, so that one user's rank does not move another's chains.
            allowed = (context.settings.max_rank or 1, context.settings.ue_antennas or MAX_RANK)
            max_rank = max(max_rank, min(*allowed, context.ports.size))
            pmi, (beams, turns) = (
                report.subband_pmi,
                _behind_i1(pilot, report.subband_pmi, ri, max_rank, context),
            )
            ends = (report.subband_cqi_low, report.subband_cqi_high)
            low, high = (
                torch.cat([band, report.subband_cqi if own is None else own], 1)
                for band, own in zip((low, high), ends, strict=True)
            )
        # A gain under the leakage, zero too, is known only to be small.
        high = high.maximum(LEAKAGE * report.cqi[:, None])
        averaging = {}
        if kept:
            ones = torch.ones_like(report.cqi, dtype=torch.float32)
            averaging["combiners"], beams = beams.mT.to(torch.complex64), report.pilot.mT
            averaging["intake"] = (1 - kept) * ones
            averaging["power"] = ones if report.power is None else report.power.float()
        counts = (report.received | bool(kept)) & (squared_norm(beams) > 0)
        power = squared_norm(beams).where(counts, 1.0)
        step = math.log(10) / 10 * (context.settings.cqi_step_db or 0)
        sent = squared_norm(context.first_pilot) * (1 if report.power is None else report.power)
        noise = power_ratio(context.settings.snr_db) / context.panel.size / sent
        noise = noise * squared_norm(report.pilot) / power
        beams = choose(counts, beams * power.rsqrt()[:, None, None], beams.new_zeros(()))
        fields = {
            "beams": beams.to(torch.complex64),
            "turns": turns.to(torch.complex64),
            "log_cqi": (report.cqi / power).log(),
            "low": (low / report.cqi[:, None]).log().float() - step / 2,
            "high": (high / report.cqi[:, None]).log().float() + step / 2,
            "noise": noise.float(),
            "received": report.received & counts,
            "ri": ri,
            "pmi": pmi,
            "sinr": (power * torch.nan if report.sinr is None else report.sinr).float(),
            "jitter": torch.zeros_like(power).float(),
        }
        return cls(
            **{name: x[:, None] for name, x in (fields | averaging).items()}, max_rank=max_rank
        )

    def joined(self, later: Self) -> Self:
        width = max(self.compared, later.compared)
        earlier, later = self._widened(width), later._widened(width)
        both = earlier._map(lambda old, new: torch.cat([old, new], 1), later)
        return replace(both, max_rank=max(self.max_rank, later.max_rank))

    def _widened(self, width: int) -> Self:
        if not (more := width - self.compared):
            return self
        wider = replace(self, turns=pad(self.turns, (0, more)))
        if self.combiners is None:
            return replace(wider, beams=pad(self.beams, (0, 0, 0, more)))
        return replace(wider, combiners=pad(self.combiners, (0, more)))

    def repeated(self, times: int) -> Self:
        return self._map(lambda values: values.repeat_interleave(times, 0))

    @property
    def rounds(self) -> int:
        return self.received.shape[1]

    @property
    def width(self) -> int:
        """The beams of a round."""
        return self.beams.shape[2]

    @property
    def compared(self) -> int:
        """The beams that a report compares."""
        return self.turns.shape[3]

    @property
    def closed(self) -> Tensor:
        """Whether each CQI is there and has both ends: (trials, rounds, CQIs)."""
        return (self.high - self.low).isfinite() & self.received[..., None]


def _behind_i1(
    pilot: Tensor, pmi: Tensor, ri: Tensor, max_rank: int, context: Context
) -> tuple[Tensor, Tensor]:
    """In codebook mode 2 the subbands' beams differ a little, and their mean stands for all."""
    words = context.catalogue.precoder(ri[:, None], pmi)[..., : min(max_rank, 2)]
    words = words.unflatten(2, (2, -1)) * (2 * ri.double()).sqrt().view(-1, 1, 1, 1, 1)
    each = torch.einsum("tapn,tspnl->tlpsa", pilot.unflatten(2, (2, -1)), words).flatten(1, 2)
    beams = (each * (each @ each[:, :, :1].mH).sgn().conj()).mean(2)
    return beams, (each @ beams[..., None].conj())[..., 0].sgn().mT
