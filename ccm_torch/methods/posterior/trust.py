"""How far a report is trusted, given what the base station knows of its noise."""

import math

import torch
from torch import Tensor

from ccm_torch.methods.posterior.likelihood import Evidence
from ccm_torch.methods.settings import MethodSettings

# Even exact reports are softened: with sharper ones the chains do not mix in the time they have.
SHARPNESS = 20.0  # β
CQI_SPREAD = 0.12  # σ, of the natural log
PMI_NOISE = 0.25  # variance of a rival's relative lead, per unit of noise share
CQI_NOISE = 1.0  # variance of log η, likewise
CQI_INFLATION = 1.7  # per root of the noise share
MEAN_TO_BEST_GAIN = 0.25  # typical of a codebook behind a well-aimed pilot
UNKNOWN_RANK_AVERAGING = 8


def power_ratio(decibels: float | None) -> float:
    """Noise over signal; zero where there is no noise."""
    return 0.0 if decibels is None else 10 ** (-decibels / 10)


def weigh_reports(
    settings: MethodSettings, rank: int | None, received: Tensor, floor: Tensor, gain: Tensor
) -> Evidence:
    """`received` and the noise `floor` are (trials, rounds); `gain` is the typical g₀."""
    error = power_ratio(settings.ceq_db)
    noise_share = MEAN_TO_BEST_GAIN * error / (1 + error / 2) + floor / (gain[:, None] + floor)
    noise = noise_share / (rank or UNKNOWN_RANK_AVERAGING)
    rounding = (math.log(10) / 10 * (settings.cqi_step_db or 0)) ** 2 / 12
    return Evidence(
        sharpness=(received * (SHARPNESS**-2 + PMI_NOISE * noise).rsqrt())[:, None],
        cqi_weight=(received / (CQI_SPREAD**2 + rounding + CQI_NOISE * noise))[:, None],
        floor=torch.where(received, floor, 1.0)[:, None],
        inflation=(1 + CQI_INFLATION * noise.sqrt())[:, None],
    )


def exactness(evidence: Evidence) -> Tensor:
    """Per trial, 1 for reports without noise or rounding, falling towards 0 with either."""
    trust = (evidence.sharpness / SHARPNESS + evidence.cqi_weight.sqrt() * CQI_SPREAD) / 2
    return trust.sum((1, 2)) / (trust > 0).sum((1, 2)).clamp_min(1)
