"""The centre problem, in units where b = 1 and every CQI is 1.

    maximise    Σ_i ω_i Σ_{m ≠ m₀} log(1 − g_im) + log det C − λ tr C
    subject to  g_im₀ = 1,  tr C ≤ 1,        where g_im = v_mᴴ Q_iᴴ C Q_i v_m / η_i,  ω_i = 1 / η_i.

A *relaxed* trial may miss each constraint by a share e of its CQI, at a cost of e² / 2δ_i. Where
noise was declared, δ_i follows from that noise, and ω_i is capped.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ccm_torch.core.batch import Batch, choose
from ccm_torch.core.linalg import from_coordinates
from ccm_torch.nr.atoms import GainMap, align_to_report
from ccm_torch.solver.operators import RivalGains, planar

# A report's give is roughly the share by which it is missed where it could have been met.
GIVE = 0.02  # of a relaxed trial, unless its noise warrants more
# Heavier barriers would push a noisy report further than its noise can have moved it. The cap also
# frees the relaxed centre from the scale of the pilots, and keeps it within reach of fast steps.
NOISY_WEIGHT = 0.05
LEAST_GIVE = 1e-14  # of any trial, so that reports which repeat do not clash in rounding


@dataclass(frozen=True)
class Problem(Batch):
    """All reports so far. A missing report has a zero probe, which constrains nothing."""

    probes: Tensor  # (trials, rounds, ports, antennas): Q̃ᴴ / √η, aligned to the reported PMI
    weights: Tensor  # (trials, rounds): ω
    reported: Tensor  # (trials, rounds)
    relaxed: Tensor  # (trials,)
    softness: Tensor  # (trials, rounds, 1): δ
    noise_give: Tensor  # (trials, rounds): what each report's declared noise warrants; 0 if exact
    gain_map: GainMap
    regularisation: float  # λ·b
    known_trace: bool = False
    frame: Tensor | None = None  # F, where the unknown is X in C = F X Fᴴ

    @classmethod
    def empty(
        cls,
        trials: int,
        antennas: int,
        gain_map: GainMap,
        regularisation: float,
        *,
        use_pmi: bool = True,
        known_trace: bool = False,
    ) -> Self:
        probes = gain_map.codebook.new_zeros(trials, 0, len(gain_map.codebook), antennas)
        weights = probes.real.new_zeros(trials, 0)
        relaxed = probes.new_zeros(trials, dtype=torch.bool)
        if not use_pmi:
            gain_map = replace(gain_map, rivals=gain_map.rivals[:0])
        per_trial = (probes, weights, weights > 0, relaxed, weights[..., None], weights)
        return cls(*per_trial, gain_map, regularisation, known_trace)

    def with_report(
        self, pilot: Tensor, pmi: Tensor, cqi: Tensor, reported: Tensor, give: Tensor | float = 0.0
    ) -> Self:
        """One round more: `pilot` is (trials, antennas, ports) and `cqi` is in units of b."""
        cqi = torch.where(reported, cqi, 1.0)
        aligned = align_to_report(pilot, self.gain_map.codebook.T[pmi])
        probe = choose(reported, aligned.mH * cqi.rsqrt()[:, None, None], pilot.new_zeros(()))
        return replace(
            self,
            probes=torch.cat([self.probes, probe[:, None]], 1),
            weights=torch.cat([self.weights, 1 / cqi[:, None]], 1),
            reported=torch.cat([self.reported, reported[:, None]], 1),
            noise_give=torch.cat(
                [self.noise_give, (give * torch.ones_like(cqi)).where(reported, 0.0)[:, None]], 1
            ),
        ).relaxing(self.relaxed)

    def relaxing(self, trials: Tensor) -> Self:
        """With those relaxed too. Heavy barriers push harder, so their reports yield less."""
        relaxed = self.relaxed | trials
        capped = (relaxed & self.noisy)[:, None] & (self.weights > NOISY_WEIGHT)
        lighter = replace(
            self, relaxed=relaxed, weights=self.weights.masked_fill(capped, NOISY_WEIGHT)
        )
        give = self.noise_give.clamp_min(GIVE).where(relaxed[:, None], LEAST_GIVE)
        return replace(lighter, softness=(give / lighter.push)[..., None])

    @property
    def heaviest(self) -> Tensor:
        """The largest ω of each trial."""
        return (self.weights * self.reported).amax(1)

    @property
    def push(self) -> Tensor:
        """About the force of the barriers on each report, where the set has room."""
        return self.probes.shape[-1] + self.weights * len(self.gain_map.rivals)

    @property
    def noisy(self) -> Tensor:
        """Per trial, whether noise was declared."""
        return (self.noise_give > 0).any(1)

    def first_rounds(self, counts: Tensor) -> Self:
        """Only so many of each trial's rounds. It waits for the device."""
        longest = int(counts.max())
        kept = torch.arange(longest, device=counts.device) < counts[:, None]
        return replace(
            self,
            probes=self.probes[:, :longest] * kept[..., None, None],
            weights=self.weights[:, :longest],
            reported=self.reported[:, :longest] & kept,
            noise_give=self.noise_give[:, :longest],
        ).relaxing(self.relaxed)

    def weighted_rivals(self, prices: Tensor) -> Tensor:
        """Σ_im `prices`_im a_im, where ⟨a_im, C⟩ is the gain g_im: (trials, antennas, antennas)."""
        gains = RivalGains(planar(self.probes), self.gain_map)
        return from_coordinates(gains.adjoint(prices, prices.new_zeros(())))

    @property
    def reported_beams(self) -> Tensor:
        """The rows (Q_i v_m₀)ᴴ / √η_i: (trials, rounds, antennas)."""
        return self.probes.sum(2) / math.sqrt(self.probes.shape[2])
