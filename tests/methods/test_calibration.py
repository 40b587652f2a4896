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
from ccm_torch.nr.atoms import align_to_report
from ccm_torch.nr.feedback import Feedback
from tests.margins import assert_mean
from tests.seeds import SHIFT
from tests.support import rayleigh, start

TERMS = ("single_beams", "azimuths", "azimuth_clusters", "elevations", "known_rows")
GAUSSIAN = Site.of({"prior": dict.fromkeys(TERMS, 1e-9)})
TRIALS = 390
BY_CHANCE = 1e-6  # each of four p-values is under this as rarely as 4.9 standard errors are passed
models = pytest.mark.parametrize(
    ("rows", "site", "sharpening"),
    [(2, GAUSSIAN, 1.0), (1, shipped_site(), tuning.SHARPENING)],
)


def drawn_from(estimator, generator):
    """Channels from the prior of the chains that are no sceptics, by importance resampling."""
    _, rows, _, antennas = estimator.channels.shape
    pool = torch.randn(1, rows, 100_000, antennas, dtype=torch.complex64, generator=generator)
    plain = TrialPrior(torch.ones(1, 1, 1), tuning.OTHERS_TILT)
    weights = (-estimator.prior.evaluate(pool, plain, True).energy[0]).softmax(0)
    chosen = weights.multinomial(TRIALS, replacement=True, generator=generator)
    return pool[0, :, chosen].transpose(0, 1).to(torch.complex128)


def chances_of_each_pmi(loop, received, sharpness):
    codebook, likelihood = loop.context.codebook, loop.estimator.likelihood
    aligned = align_to_report(received[:, None], codebook.T).transpose(1, 2)
    reported, leads = likelihood.leads_of(aligned.to(torch.complex64).contiguous())
    logits = likelihood.log_counts[..., None, None] + sharpness * leads / reported
    return (-logits.logsumexp(0))[..., 0].exp()


def ranks_of_the_truth(monkeypatch, rows, site, sharpening=1.0):
    """By the power in a fixed direction and in the last reported beam: (4, trials), and the top.

    That is among the halfway points of the last trajectory, and among its ends.
    """
    monkeypatch.setattr(tuning, "SHARPENING", sharpening)
    monkeypatch.setattr(tuning, "CORNERED", 1e-9)  # one likelihood in all rounds
    draw, drawn = rounds.Sampling.draw, []
    monkeypatch.setattr(rounds.Sampling, "draw", lambda *a: drawn.append(draw(*a)) or drawn[-1])
    generator = torch.Generator().manual_seed(SHIFT)
    one, _ = start("posterior", rayleigh(1, rows, 8), 4, panel="4x1", best_sector=False)
    # The best sector would tell of the channel.
    pilots = one.pilot.repeat(TRIALS, 1, 1)
    loop = type(one)(one.pairing, pilots, one.context.settings, rank=rows, site=site)
    channel = drawn_from(loop.estimator, generator)
    for _ in range(4):
        beams = loop.pilot @ loop.context.codebook
        chances = chances_of_each_pmi(loop, channel @ loop.pilot, sharpening * tuning.SHARPNESS)
        pmi = chances.multinomial(1, generator=generator)
        noise = tuning.CQI_SPREAD / sharpening * torch.randn(TRIALS, generator=generator)
        cqi = abs2(channel @ beams).sum(1).gather(1, pmi)[:, 0] * noise.exp()
        loop.step(Feedback(pmi[:, 0], cqi, cqi > 0))
    ranks, parted = [], loop.estimator.sceptics.parted
    for samples in drawn[-1][0].split(loop.context.settings.chains, 1)[-2:]:
        both = torch.cat([channel[:, None], parted(samples)[1]], 1)
        for beam in (torch.ones_like(beams[..., :1]), beams.take_along_dim(pmi[..., None], 2)):
            shares = squared_norm(both @ beam[:, None]) / squared_norm(both)
            ranks.append((shares[:, 1:] < shares[:, :1]).sum(1))
    return torch.stack(ranks), both.shape[1] - 1


def uniformity(ranks, top):
    return min(scipy.stats.chisquare(one.bincount(minlength=top + 1)).pvalue for one in ranks)


@models
def test_the_truth_ranks_uniformly_among_chains_that_have_mixed(
    monkeypatch, rows, site, sharpening
):
    monkeypatch.setattr(tuning, "TRAJECTORIES", 10)
    assert uniformity(*ranks_of_the_truth(monkeypatch, rows, site, sharpening)) > BY_CHANCE


@pytest.mark.quality
@models
def test_the_chains_of_a_real_round_lag_little(monkeypatch, rows, site, sharpening):
    """Uniform ranks have a mean of 1/2, and lie at an end in 2 cases of 9."""
    ranks, top = ranks_of_the_truth(monkeypatch, rows, site, sharpening)
    assert_mean(ranks[1::2].T / top, typically=0.48, above=0.39, below=0.58)
    assert_mean(ranks.T % top == 0, typically=0.21, above=0.14, below=0.29)


def test_chains_that_hardly_move_are_found_out(monkeypatch):
    move = rounds.trajectory
    monkeypatch.setattr(
        rounds,
        "trajectory",
        lambda target, at, step, *rest: move(target, at, 0 * step + 0.003, *rest),
    )
    assert uniformity(*ranks_of_the_truth(monkeypatch, 1, GAUSSIAN)) < BY_CHANCE**2
