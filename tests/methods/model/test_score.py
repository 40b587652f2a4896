"""The score of a report's CQIs, and the bound from given draws."""

from dataclasses import replace

import pytest
import torch

from ccm_torch.methods.model.estimate import stated
from ccm_torch.methods.model.hypotheses import ModelAverage
from ccm_torch.methods.model.score import _of_cqis
from ccm_torch.methods.site import Calibration
from tests.methods.model.rig import FIXED, Rig
from tests.support import CPU, halved, two_delays

WEIGHTS = torch.full((1, 3), 1 / 3)


@pytest.fixture
def evidence(short_chains):
    rig = Rig(FIXED, halved(two_delays(1, subcarriers=5)), ports=4, subbands=5)
    rig.play(3)
    return rig.loop.estimator._evidence()


def exact(evidence):
    """Two draws of each hypothesis, all with the gains of the newest report."""
    return evidence.expected[..., -1].repeat(1, 1, 2)


def test_a_wrong_level_costs_the_bands_cqi_and_no_subbands(evidence):
    right, wrong = (_of_cqis(exact(evidence) + shift, evidence, WEIGHTS)[0] for shift in (0, 2))
    assert (right > 0).all() and (wrong[:, 0] < right[:, 0] - 5).all()
    torch.testing.assert_close(wrong[:, 1:], right[:, 1:], atol=1e-2, rtol=0)


def test_doubt_alone_scores_about_as_chance(evidence):
    unsure = exact(evidence) + torch.linspace(50, 100, 6)[:, None] * torch.tensor([-1, 1])
    assert _of_cqis(unsure, evidence, WEIGHTS).abs().max() < 0.05


def test_chance_knows_nothing_of_the_first_cqi_of_a_rank(evidence):
    ranks = torch.tensor([2, 2, 1]).expand(3, -1)
    first = replace(evidence, record=replace(evidence.record, ri=ranks))
    assert not _of_cqis(exact(evidence), first, WEIGHTS).any()


def test_losses_in_different_subbands_do_not_average_out_of_the_bound():
    shares = torch.tensor([[0.2, 1.0], [1.0, 0.6]])  # in the beam, by subband and draw
    draws = torch.stack([shares, 1 - shares], 2).sqrt().to(torch.complex64)[None, :, None]
    covariances = torch.tensor([2, 1]).diag().to(torch.complex128).repeat(1, 2, 1, 1)
    average, given = ModelAverage(1, [1.0], 2, CPU), torch.ones(1)
    estimate = stated(covariances, draws, average, given, True, Calibration((1.0,)))
    assert estimate.precision_bound.item() == pytest.approx(0.4, abs=1e-5)
    assert estimate.predicted_precision.item() == pytest.approx(0.7, abs=1e-5)
