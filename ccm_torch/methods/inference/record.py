"""The reports that a sampler works on."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ccm_torch.core.batch import Batch, choose
from ccm_torch.core.linalg import abs2, identity_like, squared_norm, trace
from ccm_torch.methods import tuning
from ccm_torch.methods.noise import power_ratio
from ccm_torch.methods.protocols import Context, Report
from ccm_torch.nr.atoms import align_to_report

FIRST_GAIN = 0.1  # about that of a channel of norm 1 behind a pilot of norm 1


@dataclass(frozen=True)
class Record(Batch):
    """Reports as (trials, rounds, …), each scaled to a pilot of norm 1."""

    pilots: Tensor  # (trials, rounds, ports, antennas): transposed; at rank 1, aligned to the PMI
    log_cqi: Tensor  # the middle of its interval, or the closed end
    width: Tensor  # of that interval, likewise as a log
    open_end: Tensor  # −1 below, 1 above, else 0
    noise: Tensor  # the gain that the noise floor adds, for a channel of norm 1
    received: Tensor
    ri: Tensor
    pmi: Tensor
    sinr: Tensor
    max_rank: int  # no report so far has exceeded it

    @classmethod
    def empty(cls, context: Context) -> Self:
        pilot = context.first_pilot
        ones = torch.ones_like(pilot.real[:, 0, 0])
        one_round = cls.of(Report(pilot, 0 * ones.long(), ones, ones > 0), context)
        return one_round._map(lambda values: values[:, :0])

    @classmethod
    def of(cls, report: Report, context: Context) -> Self:
        ri = torch.ones_like(report.pmi) if report.ri is None else report.ri
        aligned = align_to_report(report.pilot, context.codebook.T[report.pmi * (ri == 1)])
        power = squared_norm(aligned).where(report.received, 1.0)
        pilot = aligned.mT * power.rsqrt()[:, None, None]
        low, high = (end.log() for end in report.cqi_interval)
        below, above = low.isinf(), high.isinf()
        low, high = low.where(~below, high), high.where(~above, low)
        sent = squared_norm(context.first_pilot) * (1 if report.power is None else report.power)
        fields = (
            choose(report.received, pilot, pilot.new_zeros(())).to(torch.complex64),
            (low + high) / 2 - power.log(),
            (high - low).float(),
            above.float() - below.float(),
            (power_ratio(context.settings.snr_db) / context.panel.size / sent).float(),
            report.received,
            ri,
            report.pmi,
            (torch.ones_like(power) if report.sinr is None else report.sinr).float(),
        )
        pilots, log_cqi, width, open_end, noise, received, ri, pmi, sinr = (
            x[:, None] for x in fields
        )
        max_rank = 1 if report.ri is None else min(report.max_rank, context.ports.size)
        return cls(pilots, log_cqi, width, open_end, noise, received, ri, pmi, sinr, max_rank)

    def joined(self, later: Self, keep: int | None = None) -> Self:
        """With `later` appended; only the last `keep` rounds, if given."""
        first = 0 if keep is None else max(0, self.rounds + 1 - keep)
        both = self._map(lambda old, new: torch.cat([old[:, first:], new], 1).contiguous(), later)
        return replace(both, max_rank=max(self.max_rank, later.max_rank))

    @property
    def rounds(self) -> int:
        return self.received.shape[1]

    @property
    def columns(self) -> Tensor:
        """The pilots side by side: (trials, antennas, rounds · ports)."""
        return self.pilots.flatten(1, 2).mT

    def unprobed(self) -> Tensor:
        """Per trial, the share of the directions at the antennas that no pilot has probed."""
        gram = self.columns @ self.columns.mH / tuning.PROBED
        unseen: Tensor = torch.linalg.inv_ex(gram + identity_like(gram)).inverse
        return trace(unseen) / gram.shape[1]

    def aim(self, beam: Tensor) -> Tensor:
        """Per trial, the mean over the reports of the share of `beam` in the nearest port."""
        held = abs2(self.pilots.flatten(1, 2).conj() @ beam.to(self.pilots.dtype)[..., None])
        shares = held.view_as(self.pilots[..., 0]) / abs2(self.pilots).sum(3).clamp_min(1e-30)
        return shares.amax(2).sum(1) / self.received.sum(1).clamp_min(1)

    def first_level(self, level: Tensor) -> Tensor:
        """`level` is log(g₀ / η) of the chains. Where it is NaN, the newest report sets it."""
        guess = math.log(FIRST_GAIN) - self.log_cqi[:, -1]
        return guess.where(level.isnan() & self.received[:, -1], level)
