"""Simulation-based calibration: a truth drawn from the prior ranks uniformly among the samples.

Prior and reports follow the model here, so a failure is the sampler's.
"""

import pytest
import scipy.stats
import torch

from ccm_torch.core.linalg import abs2, squared_norm
from ccm_torch.methods import tuning
from ccm_torch.methods.inference import rounds
from ccm_torch.methods.posterior.prior import TrialPrior
from ccm_torch.methods.site import Site, shipped_site
from ccm_torch.nr.feedback import Feedback
from tests.seeds import SHIFT
from tests.support import rayleigh, start

TERMS = ("single_beams", "azimuths", "azimuth_clusters", "elevations", "known_rows")
GAUSSIAN = Site.of({"prior": dict.fromkeys(TERMS, 1e-9)})


def drawn_from(estimator, trials, generator):
    """Channels from the prior of the chains that are no sceptics, by importance resampling."""
    _, rows, _, antennas = estimator.channels.shape
    pool = torch.randn(1, rows, 100_000, antennas, dtype=torch.complex64, generator=generator)
    plain = TrialPrior(torch.ones(1, 1, 1), tuning.OTHERS_TILT)
    weights = (-estimator.prior.evaluate(pool, plain, True).energy[0]).softmax(0)
    assert weights.square().sum() * trials < 0.5  # or too few draws carry the weight
    chosen = weights.multinomial(trials, replacement=True, generator=generator)
    return pool[0, :, chosen].transpose(0, 1).to(torch.complex128)


def uniformity(monkeypatch, rows, site, sharpening=1.0):
    """The least p-value of the power in a fixed direction and in the last reported beam.

    That is among the ends of the last trajectory, and among its halfway points.
    """
    monkeypatch.setattr(tuning, "SHARPENING", sharpening)
    monkeypatch.setattr(tuning, "CORNERED", 1e-9)  # one likelihood in all rounds
    draw, drawn = rounds.Sampling.draw, []
    monkeypatch.setattr(rounds.Sampling, "draw", lambda *a: drawn.append(draw(*a)) or drawn[-1])
    generator = torch.Generator().manual_seed(SHIFT)
    one, _ = start("posterior", rayleigh(1, rows, 8), 4, panel="4x1", best_sector=False)
    # The best sector would tell of the channel.
    pilots = one.pilot.repeat(390, 1, 1)
    loop = type(one)(one.pairing, pilots, one.context.settings, rank=rows, site=site)
    channel = drawn_from(loop.estimator, 390, generator)
    for _ in range(4):
        beams = loop.pilot @ loop.context.codebook
        gains = abs2(channel @ beams).sum(1)
        chances = (sharpening * tuning.SHARPNESS * gains / gains.amax(1, keepdim=True)).softmax(1)
        pmi = chances.multinomial(1, generator=generator)
        noise = tuning.CQI_SPREAD / sharpening * torch.randn(len(gains), generator=generator)
        loop.step(Feedback(pmi[:, 0], gains.gather(1, pmi)[:, 0] * noise.exp(), pmi[:, 0] >= 0))
    values, parted = [], loop.estimator.sceptics.parted
    for samples in drawn[-1][0].split(loop.context.settings.chains, 1)[-2:]:
        both = torch.cat([channel[:, None], parted(samples)[1]], 1)
        for beam in (torch.ones_like(beams[..., :1]), beams.take_along_dim(pmi[..., None], 2)):
            shares = squared_norm(both @ beam[:, None]) / squared_norm(both)
            ranks = (shares[:, 1:] < shares[:, :1]).sum(1)
            values.append(scipy.stats.chisquare(ranks.bincount(minlength=both.shape[1])).pvalue)
    return min(values)


@pytest.mark.parametrize(
    ("rows", "site", "sharpening"),
    [(1, GAUSSIAN, 1.0), (2, GAUSSIAN, 1.0), (1, shipped_site(), tuning.SHARPENING)],
)
def test_the_truth_ranks_uniformly_among_the_chains(monkeypatch, rows, site, sharpening):
    assert uniformity(monkeypatch, rows, site, sharpening) > 0.002


def test_chains_that_hardly_move_are_found_out(monkeypatch):
    move = rounds.trajectory
    monkeypatch.setattr(
        rounds,
        "trajectory",
        lambda target, at, step, *rest: move(target, at, 0 * step + 0.003, *rest),
    )
    assert uniformity(monkeypatch, 1, GAUSSIAN) < 1e-6
