"""Simulation-based calibration: a truth drawn from the prior ranks uniformly among the samples.

Prior and reports follow the model here, so a failure is the sampler's.
"""

import pytest
import scipy.stats
import torch

from ccm_torch.core.linalg import abs2, squared_norm
from ccm_torch.methods import tuning
from ccm_torch.methods.inference import rounds
from ccm_torch.methods.site import Site
from ccm_torch.nr.feedback import Feedback
from tests.support import rayleigh, start

TERMS = ("single_beams", "azimuths", "azimuth_clusters", "elevations", "known_rows")


@pytest.fixture(autouse=True)
def one_likelihood(monkeypatch):
    """The reports are drawn from the likelihood that the chains start with."""
    monkeypatch.setattr(tuning, "SHARPENING", 1.0)


def uniformity(rows):
    """The least p-value, of the power in a fixed direction and in the last reported beam."""
    channel, generator = rayleigh(390, rows, 8), torch.Generator().manual_seed(0)
    gaussian = Site.of({"prior": dict.fromkeys(TERMS, 1e-9)})
    loop, _ = start("posterior", channel, 4, site=gaussian, panel="4x1", best_sector=False)
    loop = type(
        loop
    )(  # the best sector would tell of the channel
        loop.pairing,
        loop.pilot[:1].repeat(390, 1, 1),
        loop.context.settings,
        rank=rows,
        site=gaussian,
    )
    for _ in range(4):
        beams = loop.pilot @ loop.context.codebook
        gains = abs2(channel @ beams).sum(1)
        chances = (tuning.SHARPNESS * gains / gains.amax(1, keepdim=True)).softmax(1)
        pmi = chances.multinomial(1, generator=generator)
        noise = (tuning.CQI_SPREAD * torch.randn(len(gains), generator=generator)).exp()
        loop.step(Feedback(pmi[:, 0], gains.gather(1, pmi)[:, 0] * noise, noise > 0))
    both = torch.cat([channel[:, None], loop.estimator.channels.transpose(1, 2)], 1)
    values = []
    for direction in (torch.ones_like(beams[..., :1]), beams.take_along_dim(pmi[..., None], 2)):
        shares = squared_norm(both @ direction[:, None]) / squared_norm(both)
        ranks = (shares[:, 1:] < shares[:, :1]).sum(1)
        values.append(scipy.stats.chisquare(ranks.bincount(minlength=13)).pvalue)
    return min(values)


@pytest.mark.parametrize("rows", [1, 2])
def test_the_truth_ranks_uniformly_among_the_chains(rows):
    assert uniformity(rows) > 0.002


def test_chains_that_hardly_move_are_found_out(monkeypatch):
    move = rounds.trajectory
    monkeypatch.setattr(
        rounds,
        "trajectory",
        lambda target, at, step, *rest: move(target, at, 0 * step + 0.003, *rest),
    )
    assert uniformity(1) < 1e-6
