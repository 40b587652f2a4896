from dataclasses import replace

import pytest
import torch

from ccm_torch import Report, Status
from ccm_torch.core.linalg import abs2, trace
from ccm_torch.core.streams import Streams
from ccm_torch.methods import tuning
from ccm_torch.methods.inference.evidence import Evidence
from ccm_torch.methods.inference.record import Record
from ccm_torch.methods.inference.sampler import Chains, restart_stuck, times
from ccm_torch.methods.posterior.target import Posterior
from ccm_torch.nr.feedback import Feedback
from tests.margins import assert_mean
from tests.seeds import generator
from tests.support import CPU, few_paths, play, precision, rayleigh, start


@pytest.mark.parametrize(
    "handset",
    [{}, {"max_rank": 2}, {"cqi_table": 2, "max_rank": 2}, {"cqi_table": 2, "max_rank": 4}],
)
def test_the_hand_written_gradient_matches_finite_differences(handset):
    channel = few_paths(2, rows=handset.get("max_rank", 2))
    loop, user = start(
        "posterior", channel, ceq_db=15, snr_db=20, history=channel.mH @ channel, **handset
    )
    top, lowest = handset.get("max_rank"), 0 if "cqi_table" in handset else 0.5
    reports = [(3, 7, 1), (300, 9, top), (70, 15, 1), (9, lowest, 2), (5, 6, 1)]
    for pmi, cqi, ri in reports if handset else []:
        loop.step(Feedback.of(*([x, x] for x in (pmi, cqi, True, ri))))
    play(loop, user, 0 if handset else 4)
    own = loop.estimator
    evidence = Evidence.of(own.record, own.level, loop.context)
    trial = replace(
        own.trial_prior,
        precision=own.history.precision(own.trust),
        has_history=~own.sceptics.mask.expand(2, -1),
    )
    target = Posterior(own.likelihood, own.prior, trial, evidence, own.channels)
    evidence = evidence.with_layers(loop.context, target.received(own.channels))
    value = own.channels
    white = loop.context.streams.normal(*value.shape[1:], dtype=value.dtype)
    direction = times(white, target.mass.root)
    ahead, here, behind = (
        target.at(evidence, value + x * direction, True) for x in (0.01, 0, -0.01)
    )
    slope = 2 * (times(here.drift, target.mass.factor).conj() * white).real.sum((1, 3))
    assert ((ahead.energy - behind.energy) / 0.02 - slope).norm() < 0.01 * slope.norm()


@pytest.mark.parametrize("ports", [4, 8])
@pytest.mark.parametrize("thinned", [False, True])
def test_the_likelihood_is_its_formula_over_the_whole_codebook(monkeypatch, ports, thinned):
    """The thinned one is exact where all codewords are equally likely."""
    if not thinned:
        monkeypatch.setattr(tuning, "NEIGHBOUR_LIKENESS", -1)
    loop, _ = start("posterior", guess := rayleigh(3, 2, 32), ports)
    pilots, pmi = rayleigh(6, 32, ports, seed=1).view(3, 2, 32, -1), torch.arange(6).view(3, 2) * 5
    cqi = torch.from_numpy(generator().uniform(0.5, 2, (3, 2)))
    first, second = (
        Record.of(Report(pilots[:, t], pmi[:, t], cqi[:, t], cqi[:, t] > 0), loop.context)
        for t in range(2)
    )
    record, sharpness = first.joined(second), 0 if thinned else tuning.SHARPNESS
    evidence = Evidence.of(record, torch.zeros(3), loop.context)
    evidence = replace(evidence, sharpness=evidence.sharpness * (not thinned))
    received = (guess.to(torch.complex64) @ record.columns)[:, :, None]
    energy = loop.estimator.likelihood.evaluate(received, evidence, True)[0]

    gains = abs2(guess[:, None] @ pilots @ loop.context.codebook).sum(2)
    reported = gains.take_along_dim(pmi[..., None], 2)
    excess = (reported[..., 0] / cqi).log()
    expected = (sharpness * (gains / reported - 1)).logsumexp(2).sum(1)
    misfit = excess.var(1, correction=0) / tuning.CQI_SPREAD**2
    torch.testing.assert_close(energy[:, 0].double(), expected + misfit, rtol=1e-3, atol=1e-3)


def test_a_chain_is_restarted_for_its_fit_to_the_reports_and_not_for_its_prior():
    value = torch.arange(4.0).view(1, 1, 4, 1)
    energy, fit = torch.tensor([[90.0, 0, 1, 80]]), torch.tensor([[2.0, 0, 1, 80]])
    kept = restart_stuck(Chains(value, value, energy, fit, value), Streams(0, "x", range(1), CPU))
    assert kept.flatten().tolist() in ([0, 1, 2, 1], [0, 1, 2, 2])


def test_twelve_rounds_find_the_beam_and_the_scale_and_predict_the_precision():
    cases, stated, excess = [(1, 1, 0.98, 0.95), (2, 2, 0.97, 0.92), (2, None, 0.97, 0.9)], [], []
    for seed, (rows, rank, typically, least) in enumerate(cases):
        channel = few_paths(14, rows, seed=seed)
        estimate = play(*start("posterior", channel, rank=rank), 12)[-1]
        reached = precision(channel, estimate)
        assert_mean(reached, typically=typically, above=least)
        scale = 1 if rank else 1.16  # the spare rows keep some power
        assert_mean(trace(estimate.covariance) / scale, typically=1, above=0.88, below=1.12)
        assert (estimate.precision_bound < estimate.predicted_precision).all()
        stated.append(estimate.status == Status.SOLVED)  # a withdrawn bound halves the prediction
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
