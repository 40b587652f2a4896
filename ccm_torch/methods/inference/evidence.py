"""How far each report is trusted, given what the base station knows of its noise."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from ccm_torch.methods import tuning
from ccm_torch.methods.inference.layers import Layers
from ccm_torch.methods.inference.record import Record
from ccm_torch.methods.noise import power_ratio
from ccm_torch.methods.protocols import Context

OPEN_END_ANCHOR = 1e-3  # a CQI with an open end sets the scale only where no other does


@dataclass(frozen=True)
class Evidence:
    """How far to trust each report: (trials, 1, rounds), zero weights for a missing one."""

    sharpness: Tensor  # β
    cqi_weight: Tensor  # 1 / σ²
    anchor: Tensor  # each report's share in the common scale
    floor: Tensor  # the gain that noise adds
    expected: Tensor  # the log of g₀ that the CQI calls for, at the chains' level
    limits: tuple[Tensor, Tensor] | None  # of the misfit, which an open end cuts off at zero
    record: Record
    layers: Layers | None = None  # the reports of higher rank

    @classmethod
    def of(
        cls, record: Record, level: Tensor, context: Context, sharpening: Tensor | float = 1.0
    ) -> Self:
        """`sharpening` undoes a part of the softening, and none of the declared noise."""
        settings, rank = context.settings, context.rank
        expected = (record.log_cqi + level[:, None]).float().where(record.received, 0.0)
        error = power_ratio(settings.ceq_db)
        share = tuning.MEAN_TO_BEST_GAIN * error / (1 + error / 2)
        noise = share + record.noise / (expected.exp() + record.noise)
        noise = noise / (rank or tuning.UNKNOWN_RANK_AVERAGING)
        rounding = (record.width + math.log(10) / 10 * (settings.cqi_step_db or 0)).square() / 12
        weight = record.received / ((tuning.CQI_SPREAD / sharpening) ** 2 + rounding + noise)
        anchor = weight * (1 - (1 - OPEN_END_ANCHOR) * record.open_end.abs())
        # Open ends say nothing until a closed interval has set the scale.
        weight = weight * (record.received & (record.open_end == 0)).any(1, keepdim=True)
        fields = (
            record.received
            * ((tuning.SHARPNESS * sharpening) ** -2 + tuning.PMI_NOISE * noise).rsqrt(),
            weight,
            anchor / anchor.sum(1, keepdim=True).clamp_min(1e-30),
            record.noise.where(record.received, 1.0),
            # The UE reports the largest of many noisy gains, which inflates it.
            expected - (tuning.CQI_INFLATION * noise.sqrt()).log1p(),
        )
        sharp, weight, anchor, floor, expected = (field[:, None] for field in fields)
        limits = None
        if settings.cqi_table:
            free = torch.full_like(expected, torch.inf)
            ends = record.open_end[:, None]
            limits = (-free.masked_fill(ends < 0, 0), free.masked_fill(ends > 0, 0))
        return cls(sharp, weight, anchor, floor, expected, limits, record)

    def with_layers(self, context: Context, received: Tensor) -> Self:
        """Ready for reports of higher rank, near the chains that give `received`."""
        indexed = bool(context.settings.cqi_table)
        return replace(self, layers=Layers.of(context.catalogue, self.record, indexed, received))

    def near(self, context: Context, received: Callable[[], Tensor]) -> Self:
        return self if self.record.max_rank == 1 else self.with_layers(context, received())

    def tempered(self, share: float) -> Self:
        """With the newest report at `share` of its sharpness."""
        factor = torch.ones_like(self.sharpness)
        factor[..., -1].fill_(share)
        anchor = self.anchor * factor.square()
        return replace(
            self,
            sharpness=self.sharpness * factor,
            cqi_weight=self.cqi_weight * factor.square(),
            anchor=anchor / anchor.sum(2, keepdim=True).clamp_min(1e-30),
        )

    def log_scale(self, gains: Tensor) -> Tensor:
        """The log of the factor by which `gains`, (trials, chains, rounds), exceed `expected`."""
        return ((gains.log() - self.expected) * self.anchor).sum(2)

    def cqi_misfit(self, gains: Tensor) -> tuple[Tensor, Tensor]:
        """Each log gain's distance from its CQI at the common scale, and the energy's slope."""
        excess = gains.log().sub_(self.expected)
        misfit = excess.sub_((excess * self.anchor).sum(2, keepdim=True))
        if self.limits is None:
            return misfit, misfit * self.cqi_weight
        pull = misfit.clamp_(*self.limits) * self.cqi_weight
        return misfit, pull.addcmul_(pull.sum(2, keepdim=True), self.anchor, value=-1)

    @property
    def stiffness(self) -> Tensor:
        """About the curvature of each report's term in what the UE receives: (trials, rounds)."""
        return (tuning.REPORT_MASS * self.sharpness / self.expected.exp().maximum(self.floor))[:, 0]

    @cached_property
    def blur(self) -> Tensor:
        """Per trial, 0 for PMIs without noise, rising towards 1 with it."""
        return self._mean(1 - self.sharpness / tuning.SHARPNESS)

    @property
    def coarseness(self) -> Tensor:
        """Likewise for the CQIs, with their noise and rounding."""
        return self._mean(1 - self.cqi_weight.sqrt() * tuning.CQI_SPREAD)

    def _mean(self, values: Tensor) -> Tensor:
        received = self.record.received
        return (values[:, 0] * received).sum(1) / received.sum(1).clamp_min(1)
