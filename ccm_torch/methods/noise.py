"""How far the noise that a base station knows of may have moved a reported gain."""

import math

import torch
from torch import Tensor

from ccm_torch.core.linalg import squared_norm
from ccm_torch.methods.protocols import Context, Report

MEAN_TO_BEST_GAIN = 0.25  # typical of a codebook behind a well-aimed pilot
NOISE_DEVIATIONS = 3.0  # by which a noisy report gives way; a rounded one gives by one
OPEN_WIDTH = 3.0  # of a CQI interval with an open end, as a natural log


def power_ratio(decibels: float | None) -> float:
    """Noise over signal; zero where there is no noise."""
    return 0.0 if decibels is None else 10 ** (-decibels / 10)


def floor_share(context: Context, report: Report, trace: Tensor) -> Tensor:
    """The gain that the noise floor adds, over the reported one. `trace` is that of C."""
    sent = squared_norm(context.first_pilot) * (1 if report.power is None else report.power)
    floor = power_ratio(context.settings.snr_db) * trace / context.panel.size
    return floor * squared_norm(report.pilot) / (sent * report.cqi)


def warranted_give(context: Context, report: Report, trace: Tensor) -> Tensor:
    """The share by which a relaxed centre may miss this report; 0 if no noise was declared."""
    settings, (low, high) = context.settings, report.cqi_interval
    noise = floor_share(context, report, trace) + MEAN_TO_BEST_GAIN * power_ratio(settings.ceq_db)
    step = math.log(10) / 10 * (settings.cqi_step_db or 0)
    width = (high / low).log().clamp_max(OPEN_WIDTH) + step
    return torch.sqrt(NOISE_DEVIATIONS**2 * noise + width.square() / 12)
