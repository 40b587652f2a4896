"""How a beam or an estimate scores on the true channel. Each score is per trial."""

import torch
from torch import Tensor

from ccm_torch.core.linalg import abs2, identity_like, squared_norm
from ccm_torch.nr.subbands import subband_of
from ccm_torch.simulation.truth import Truth


def beam_precision(truth: Truth, beam: Tensor) -> Tensor:
    """wᴴCw / λ_max(C)."""
    return squared_norm(truth.channel @ beam[..., None]) / truth.best[0]


def subband_scores(truth: Truth, beams: Tensor) -> dict[str, Tensor]:
    """Means over the subbands that have any power: of the beam precision, and of |vᴴw|²."""
    largest, best = truth.subband_best
    live = (largest > 0).sum(1)
    precision = squared_norm(truth.subband_channels @ beams[..., None]) / largest.clamp_min(1e-300)
    likeness = abs2((best.conj() * beams).sum(2)) * (largest > 0)
    return {"subband_precision": precision.sum(1) / live, "sgcs": likeness.sum(1) / live}


def covariance_errors(truth: Truth, covariance: Tensor) -> dict[str, Tensor]:
    """‖C − Ĉ‖_F / N_A, the paper's measure, and ‖C − Ĉ‖²_F / ‖C‖²_F."""
    squared = squared_norm(truth.covariance - covariance)
    return {
        "rmse": squared.sqrt() / covariance.shape[-1],
        "nmse": squared / squared_norm(truth.covariance),
    }


def long_term_error(mean_covariance: Tensor, long_term: Tensor) -> Tensor:
    """The NMSE against the mean of C over the whole trial, both at trace 1."""
    return squared_norm(mean_covariance - long_term) / squared_norm(mean_covariance)


def user_rates(truth: Truth, precoder: Tensor, snr: float) -> Tensor:
    """Bit/s/Hz, averaged over the subcarriers."""
    return (1 + user_sinrs(truth, precoder, snr)).log2().mean(1)


def user_sinrs(truth: Truth, precoder: Tensor, snr: float) -> Tensor:
    """Of each user's layer at its MMSE receiver: (trials, subcarriers).

    `precoder` is (cells, [subbands,] antennas, users). The layers share the power `snr` equally.
    """
    users, subcarriers = precoder.shape[-1], truth.responses.shape[1]
    if precoder.ndim == 4:
        precoder = precoder[:, subband_of(subcarriers, precoder.shape[1], precoder.device)]
    else:
        precoder = precoder[:, None]
    layers = truth.responses @ precoder.repeat_interleave(users, 0) * (snr / users) ** 0.5
    own = torch.eye(users, device=layers.device).repeat(len(precoder), 1)[:, None, None]
    wanted, others = (layers * own).sum(3, keepdim=True), layers * (1 - own)
    disturbance = others @ others.mH
    filters = torch.linalg.solve_ex(disturbance + identity_like(disturbance), wanted).result
    sinr: Tensor = (wanted.conj() * filters).real.sum((2, 3))
    return sinr
