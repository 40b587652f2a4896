"""The prediction and the bound, on draws whose precisions are known."""

from dataclasses import replace

import pytest
import torch

from ccm_torch.methods.model.estimate import stated
from ccm_torch.methods.model.hypotheses import ModelAverage
from ccm_torch.methods.site import Site
from tests.support import CPU

LADDER = torch.linspace(0.5, 0.87, 38)  # 19 pairs, so the bound is the second lowest


def stated_for(precisions, weights, bound_factor=1.0, credence=1.0):
    """`precisions` are (hypotheses, subbands, draws), of a beam along the first antenna."""
    draws = torch.stack([precisions, 1 - precisions], 3).sqrt()[:, :, None].to(torch.complex64)
    subbands, site = precisions.shape[1], replace(Site().posterior, bound_factor=bound_factor)
    covariances = torch.diag(torch.tensor([1.0, 0.1])).expand(1, subbands, 2, 2).cdouble()
    average = ModelAverage(1, weights, subbands, CPU)
    return stated(covariances, draws, average, torch.tensor([credence]), subbands > 1, site)


@pytest.mark.parametrize(("weight", "bound"), [(0.06, 0.31), (0.04, 0.51)])
def test_the_bound_is_the_lowest_quantile_among_the_plausible_hypotheses(weight, bound):
    estimate = stated_for(torch.stack([LADDER.flip(0), LADDER - 0.2])[:, None], (1, weight))
    assert estimate.precision_bound.item() == pytest.approx(bound)
    assert estimate.predicted_precision.item() == pytest.approx(0.685 - 0.2 * weight / (1 + weight))


def test_subbands_get_the_mean_of_their_own_bounds():
    estimate = stated_for(torch.stack([LADDER, LADDER.flip(0) - 0.2])[None], (1,))
    assert estimate.precision_bound.item() == pytest.approx(0.41)


@pytest.mark.parametrize("credence", [0.5, 0.0])
def test_the_bound_shrinks_with_the_models_credence_until_it_is_withdrawn(credence):
    estimate = stated_for(LADDER[None, None], (1,), credence=credence)
    assert estimate.precision_bound.item() == pytest.approx(0.51 * credence)
    assert bool(estimate.status) == (credence == 0)


def test_a_site_scales_the_odds_of_the_loss():
    bound = stated_for(LADDER[None, None], (1,), bound_factor=3).precision_bound.item()
    assert (1 - bound) / bound == pytest.approx(3 * 0.49 / 0.51)
