import pytest
import torch

from ccm_torch import Status
from ccm_torch.core.linalg import trace
from ccm_torch.nr.feedback import Feedback
from tests.margins import assert_mean
from tests.support import HALF, few_paths, halved, play, precision, rayleigh, start


def test_twelve_rounds_find_the_beam_and_the_scale_and_predict_the_precision():
    cases, stated, excess = [(1, 1, 0.98, 0.95), (2, 2, 0.97, 0.92), (2, None, 0.97, 0.9)], [], []
    for seed, (rows, rank, typically, least) in enumerate(cases):
        channel = few_paths(14, rows, seed=seed)
        estimate = play(*start("posterior", channel, rank=rank), 12)[-1]
        reached = precision(channel, estimate)
        assert_mean(reached, typically=typically, above=least)
        assert_mean(trace(estimate.covariance), typically=1, above=0.88, below=1.12)
        assert (estimate.precision_bound < estimate.predicted_precision).all()
        stated.append(estimate.status == Status.SOLVED)
        excess.append((estimate.predicted_precision - reached)[stated[-1]])
    assert_mean(torch.cat(stated), typically=1, above=0.85)
    assert_mean(torch.cat(excess), typically=-0.016, above=-0.04, below=0.04)


@pytest.mark.parametrize("scale", [1e-9, 1e30])
@pytest.mark.usefixtures("short_chains")
def test_the_scale_of_the_cqi_only_scales_the_estimate(scale):
    channel = few_paths(16)
    plain, scaled = (play(*start("posterior", channel * s**0.5), 10) for s in (1, scale))
    # Rounding can turn one move's acceptance, and then sends that trial's chains apart.
    errors = (scaled[1].covariance / scale - plain[1].covariance).abs().amax((1, 2))
    assert errors.median() < 1e-3
    change = precision(channel, scaled[-1]) - precision(channel, plain[-1])
    assert_mean(change, typically=0, above=-0.01, below=0.01)


@pytest.mark.parametrize(
    ("panel", "ports", "rounds"), [("2x1", 2, 10), ("4x1", 4, 12), ("3x2", 12, 11), ("4x2", 16, 13)]
)
def test_other_panels_and_codebooks_converge_on_rayleigh_channels(panel, ports, rounds):
    channel = rayleigh(12, 1, 2 * int(panel[0]) * int(panel[2]))
    estimate = play(*start("posterior", channel, ports, panel=panel), rounds)[-1]
    assert_mean(precision(channel, estimate), typically=1, above=0.97)


@pytest.mark.parametrize("method", ["posterior", "tracker"])
def test_a_lost_first_report_costs_only_its_round(method):
    channel, reached = halved(few_paths(32)), []
    for lost in (0, 1):
        loop, user = start(method, channel, **HALF)
        for _ in range(lost):
            pmi, cqi = user.report(loop.pilot)
            loop.step(Feedback(0 * pmi, 1e6 * cqi, cqi < 0))
        reached.append(precision(channel, play(loop, user, 10)[-1]))
    assert_mean(reached[1] - reached[0], typically=0, above=-0.05)
