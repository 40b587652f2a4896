"""From the samples of each hypothesis to Ĉ, its expected precision, and the bound on that."""

import math

import torch
from torch import Tensor

from ccm_torch.core.batch import all_finite, choose
from ccm_torch.core.linalg import (
    abs2,
    eigh_descending,
    hermitian,
    largest_eigenvalue,
    spectral_bound,
    squared_norm,
    trace,
)
from ccm_torch.core.status import Status
from ccm_torch.methods.model.hypotheses import ModelAverage
from ccm_torch.methods.model.process import Conditional
from ccm_torch.methods.protocols import Estimate
from ccm_torch.methods.site import Calibration

COVERAGE = 0.9


def second_moments(means: Tensor, centres: Tensor, given: Conditional) -> Tensor:
    """E[hᴴh] of a row in each subband, from `given` and its samples by subband.

    Stein's form has far less noise than the plain mean, but only where the chains have settled.
    So it may move the plain mean by no more than that is large, and keeps its trace.
    """
    rows, centres = means.flatten(2, 3), centres.flatten(2, 3)
    plain = rows.mH @ rows / rows.shape[2] + given.spread[:, None]
    change = hermitian(centres.mH @ rows) / rows.shape[2] + given.centre_spread[:, None] - plain
    size, far = (squared_norm(x.flatten(1, 2)).view(-1, 1, 1, 1) for x in (plain, change))
    moved = plain + change / (1 + (far / size).sqrt())
    return moved * (trace(plain).sum(1) / trace(moved).sum(1)).view(-1, 1, 1, 1)


def mixed(moments: Tensor, log_powers: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The weighted mean of `moments`, (trials · hypotheses, subbands, …), at trace 1; and tr Ĉ."""
    traces = trace(moments).mean(1)
    shapes = moments * (weights.flatten() / traces).view(-1, 1, 1, 1)
    log_traces = (log_powers + traces.log()).view_as(weights)
    mean = hermitian(shapes.unflatten(0, weights.shape).sum(1))
    return mean.to(torch.complex128), (weights * log_traces).sum(1).exp()


def precisions(draws: Tensor, beams: Tensor) -> Tensor:
    """Of the subbands' `beams` on `draws` of (trials, subbands, rows, draws, antennas)."""
    channels = draws.transpose(2, 3).contiguous()
    reached = abs2(channels.flatten(2, 3) @ beams[..., None].to(draws.dtype))
    each = channels.flatten(0, 2)
    # Past two rows a bound stands in for the eigensolver, which would wait for the device.
    best = largest_eigenvalue(each) if each.shape[1] <= 2 else spectral_bound(each @ each.mH, 4)
    return reached.view(channels.shape[:4]).sum(3) / best.view(channels.shape[:3])


def stated(
    covariances: Tensor,
    draws: Tensor,
    average: ModelAverage,
    credence: Tensor,
    by_subband: bool,
    site: Calibration,
) -> Estimate:
    """The bound is the lowest quantile of the precision under any plausible hypothesis.

    It shrinks with the `credence` of the whole model, and is withdrawn where that is zero.
    """
    (trials, subbands), weights = covariances.shape[:2], average.weights
    both = torch.cat([covariances.mean(1, True), covariances], 1) if by_subband else covariances
    values, vectors = (x.unflatten(0, (trials, -1)) for x in eigh_descending(both.flatten(0, 1)))
    # Stein's form can leave a weak direction a little below zero.
    kept = values.clamp_min(0)
    values = kept * (values.sum(2, True) / kept.sum(2, True)).nan_to_num(0)
    both = choose(all_finite(both), hermitian((vectors * values[:, :, None]) @ vectors.mH), both)
    beams = vectors[:, -subbands:, :, 0].repeat_interleave(weights.shape[1], 0)
    reached = precisions(draws, beams).unflatten(0, weights.shape).double().clamp_max(1)
    # One more draw falls under the k-th lowest of n with the chance k / (n + 1), for n pairs.
    gaps = reached.shape[3] // 2 + 1
    place = max(1, gaps - math.ceil(COVERAGE * gaps))
    # The subbands share the errors of the prior, so theirs are not left to average out.
    quantiles = reached.sort(3).values[..., place - 1].mean(2)
    bound = quantiles.where(average.plausible, 1.0).amin(1) * credence
    # Without its bound an estimate counts as failed.
    both = choose(all_finite(reached), both, torch.nan)
    estimate = Estimate(
        both[:, 0],
        status=(credence == 0) * Status.MOVED.value,
        predicted_precision=(weights * reached.mean((2, 3))).sum(1),
        precision_bound=bound / (bound + site.bound_factor * (1 - bound)),
        diagnostics={"weights": weights, "score": average.scores.amax(1)},
        subband_covariance=both[:, -subbands:] if by_subband else None,
    ).with_spectrum(values[:, 0], vectors[:, 0])
    return estimate.with_subband_spectrum(values[:, 1:], vectors[:, 1:]) if by_subband else estimate
