"""A covariance from a user's past, which is zero for a user who has none."""

import math

import torch
from torch import Tensor

from ccm_torch.core.batch import choose
from ccm_torch.core.linalg import eigh, hermitian, identity_like, trace, unit_trace
from ccm_torch.nr.panel import Panel

OVERSAMPLING = 4  # directions per resolvable one
ITERATIONS = 60
CLEAR_LEAD = 0.4  # in the log of the power that a history gives the channel
DIFFUSE = 1e-3  # of the power, so that the fit's covariance stays invertible


def with_mask(history: Tensor | None) -> tuple[Tensor | None, Tensor | None]:
    """For a `Context`: I in place of each absent history, and which are there."""
    if history is None:
        return None, None
    present = history.flatten(1).ne(0).any(1)
    return choose(present, history, identity_like(history)), present


def proper_spectrum(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues, above 0 and summing to 1, and eigenvectors."""
    peak = covariance.abs().amax((1, 2), keepdim=True)
    values, vectors = eigh(hermitian(covariance / peak))
    values = values.clamp_min(1e-12)
    return values / values.sum(1, keepdim=True), vectors


def proper_covariance(covariance: Tensor) -> Tensor:
    """Definite and at trace 1, in single precision."""
    values, vectors = proper_spectrum(covariance)
    return ((vectors * values[:, None]) @ vectors.mH).to(torch.complex64)


def conjugate_warnings(history: Tensor, seen: Tensor, what: str) -> list[str]:
    """`seen` is any covariance of the same users that is known to be in our convention."""
    floor = 0.1 * identity_like(seen) / seen.shape[1]
    given, other = (trace((unit_trace(x) + floor) @ seen) for x in (history, history.conj()))
    leads = (other / given).log()[history.flatten(1).any(1) & (given > 0)]
    if not len(leads) or leads.mean() < CLEAR_LEAD * (1 + 2 / math.sqrt(len(leads))):
        return []
    return [
        f"the history's complex conjugate fits the {what} far better; it must be HᴴH of downlink "
        "rows H, which is the conjugate of E[hhᴴ] of uplink columns h"
    ]


def converted(covariance: Tensor, panel: Panel, ratio: float) -> Tensor:
    """To the downlink's carrier, at which the antennas are λ/2 apart, from `ratio` times that.

    Rays keep their directions and powers from one carrier to the next, but not their phases. So
    the angular spectrum is fitted by maximum likelihood, and the covariance is built anew from it.
    """
    if ratio == 1:
        return covariance
    half = panel.size // 2
    both = unit_trace(covariance[:, :half, :half] + covariance[:, half:, half:])
    measured, wanted = (_steering(panel, scale).to(both.device) for scale in (ratio, 1.0))
    diffuse = DIFFUSE / half * torch.eye(half, device=both.device)
    powers = torch.full_like(both.real[:, :1, :1], 1 / measured.shape[1])
    for _ in range(ITERATIONS):
        model = (measured * powers) @ measured.mH + diffuse
        filters = torch.linalg.inv_ex(model).inverse @ measured
        seen = (filters.conj() * ((both + diffuse) @ filters)).real.sum(1, keepdim=True)
        powers = powers * seen.clamp_min(0) / (filters.conj() * measured).real.sum(1, keepdim=True)
    result = torch.zeros_like(covariance)
    result[:, :half, :half] = result[:, half:, half:] = (wanted * powers) @ wanted.mH
    return choose(trace(both) > 0, result, covariance)


def _steering(panel: Panel, ratio: float) -> Tensor:
    """Unit columns for direction cosines from −1 to 1 along both sides of the panel."""

    def line(antennas: int) -> Tensor:
        count = OVERSAMPLING * antennas * 2 if antennas > 1 else 1
        cosines = (2 * torch.arange(count).double() + 1) / count - 1
        phases = math.pi * ratio * torch.outer(torch.arange(antennas).double(), cosines)
        return torch.exp(1j * phases) / math.sqrt(antennas)

    return torch.kron(line(panel.columns), line(panel.rows))
