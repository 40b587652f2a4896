"""The likelihood against differences, and against what the UE itself worked out."""

from dataclasses import replace

import pytest
import torch

from ccm_torch import Report
from ccm_torch.core.linalg import abs2
from ccm_torch.methods.model import beams
from ccm_torch.methods.model import evidence as trust
from ccm_torch.methods.model.layers import LayerFit
from ccm_torch.methods.model.posterior import Posterior
from ccm_torch.methods.model.process import Process, times
from ccm_torch.nr.handset import summed_rates
from ccm_torch.nr.type1 import codewords
from tests.methods.model.rig import FIXED, Rig
from tests.support import rayleigh

pytestmark = pytest.mark.usefixtures("short_chains")


def played(subbands, ranks, **settings):
    """The rig after two rounds, its evidence, and the true channel's amplitudes in one chain."""
    channel = rayleigh(3 * (subbands or 1), 4, 16).view(3, -1, 4, 16)
    rig = Rig(FIXED, channel, ranks=ranks, subbands=subbands, **settings)
    rig.play(2)
    estimator = rig.loop.estimator
    estimator.record = replace(estimator.record, jitter=estimator.record.jitter + 0.05)
    evidence = estimator._evidence()
    taps = torch.fft.ifft(channel, dim=1, norm="ortho").to(torch.complex64).flatten(1, 2)
    taps = taps.repeat_interleave(estimator.count, 0)[:, :, None]
    return rig, evidence, times(taps, evidence.beams)


@pytest.mark.parametrize("subbands", [None, 5])
@pytest.mark.parametrize(
    ("ranks", "settings"),
    [
        (1, {"ceq_db": 10, "snr_db": 20}),
        (1, {"cqi_table": 2, "snr": 30, "codebook_mode": 2, "ue_antennas": None}),
        (2, {"cqi_table": 2, "snr": 300}),
        (4, {"snr": 3e4}),
        (1, {"ue_averaging": 0.5}),
        (2, {"ue_averaging": 0.5, "cqi_table": 2, "snr": 300}),
    ],
)
def test_the_slope_is_that_of_the_energy(subbands, ranks, settings):
    rig, evidence, _ = played(subbands, ranks, **settings)
    estimator = rig.loop.estimator
    prior = estimator.prior.covariances(estimator._history())
    process = Process(prior, evidence.beams, evidence.stiffness(8), None)
    value = process.entered(estimator.state, estimator.state)
    posterior = Posterior(process, estimator.likelihood, evidence).near(value)
    slope = posterior(value, False).slope
    step = 3e-3 * slope / slope.norm(dim=(1, 3), keepdim=True)
    rise = (posterior(value + step, True).energy - posterior(value - step, True).energy) / 2
    ratios = rise / (2 * (slope.conj() * step).real.sum((1, 3)))
    assert (ratios - 1).abs().quantile(0.75) < 0.01  # a chain may sit at an open end's kink


@pytest.mark.parametrize("subbands", [None, 5])
@pytest.mark.parametrize("ranks", [1, 2, 4])
def test_the_true_channel_meets_every_exact_cqi_at_any_scale(monkeypatch, subbands, ranks):
    for module in ("evidence", "record"):
        monkeypatch.setattr(f"ccm_torch.methods.model.{module}.LEAKAGE", 0.0)
    rig, evidence, amplitudes = played(subbands, ranks, snr=1e6)
    likelihood, record = rig.loop.estimator.likelihood, evidence.record
    assert record.ri.max() >= min(ranks, 3)
    lists = likelihood.shortlists(amplitudes, evidence) if ranks > 1 else None
    one, other = (likelihood.fit(scale * amplitudes, evidence, lists, True) for scale in (1, 3j))
    assert evidence.misfit(one.log_gains)[0].abs().max() < 1e-3
    torch.testing.assert_close(one.energy, other.energy, rtol=1e-3, atol=1e-2)


@pytest.mark.parametrize("subbands", [None, 5])
def test_the_cqis_of_a_round_are_normal_with_its_jitter_in_common(subbands):
    _, evidence, _ = played(subbands, 1)
    errors = rayleigh(9, evidence.weight.shape[1], 2).real.float()[:, :, None]
    misfit = evidence.misfit(evidence.expected + errors)[0]
    found = (misfit.square() * evidence.weight).sum((1, 2, 3))
    for trial, jitter in enumerate(evidence.record.jitter):
        own = evidence.weight[trial, :, 0].T.reciprocal().diag_embed()
        inverse = torch.block_diag(*(own + jitter[:, None, None])).double().inverse()
        error = errors[trial, :, 0].T.flatten().double()
        error -= (inverse @ error).sum() / inverse.sum()
        assert found[trial].item() == pytest.approx((error @ inverse @ error).item(), rel=1e-3)


@pytest.mark.parametrize("subbands", [None, 5])
def test_the_slope_allows_for_the_common_scale_where_an_open_end_cuts_a_misfit_off(subbands):
    _, evidence, _ = played(subbands, 1)
    low, high = evidence.limits
    evidence = replace(evidence, limits=(low.index_fill(3, torch.tensor(0), 0), high))
    errors = rayleigh(9, evidence.weight.shape[1], 2).real.float()[:, :, None]
    log_gains = (evidence.expected + torch.cat([errors, -errors], 2)).requires_grad_()
    misfit, pull = evidence.misfit(log_gains)
    ((misfit.square() * evidence.weight).sum() / 2).backward()
    torch.testing.assert_close(pull, log_gains.grad, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("ports", [4, 8])
@pytest.mark.parametrize("thinned", [False, True])
def test_the_likelihood_is_its_formula_over_the_whole_codebook(monkeypatch, ports, thinned):
    """The thinned one is exact where all codewords are equally likely."""
    if thinned:
        monkeypatch.setattr(trust, "SHARPNESS", 1e-6)
    else:
        monkeypatch.setattr(
            beams, "_contenders", lambda p: (n := torch.arange(len(codewords(p).T)), n**0.0)
        )
    rig, guess = Rig(FIXED, rayleigh(3, 2, 32)[:, None], ports), rayleigh(3, 2, 32, seed=1)
    pilots, reports = rayleigh(6, 32, ports, seed=2).view(3, 2, 32, -1), []
    for pilot in pilots.unbind(1):
        cqi, pmi = abs2(rig.channel[:, 0] @ pilot @ rig.loop.context.codebook).sum(1).max(1)
        reports.append((pmi, cqi))
        rig.loop.estimator.update(Report(pilot, pmi, cqi, cqi > 0))
    estimator, (pmi, cqi) = (
        rig.loop.estimator,
        (torch.stack(x, 1) for x in zip(*reports, strict=True)),
    )
    estimator.record = replace(estimator.record, jitter=0 * estimator.record.jitter)
    evidence, rows = estimator._evidence(), guess.to(torch.complex64).repeat_interleave(3, 0)
    energy = estimator.likelihood.fit(
        times(rows[:, :, None], evidence.beams), evidence, None, True
    ).energy

    gains = abs2(guess[:, None] @ pilots @ rig.loop.context.codebook).sum(2)
    reported = gains.take_along_dim(pmi[..., None], 2)
    of_pmis = (trust.SHARPNESS * (gains / reported - 1)).logsumexp(2).sum(1)
    of_cqis = (reported[..., 0] / cqi).log().var(1, correction=0) / (
        trust.CQI_SPREAD / trust.SHARPNESS
    ) ** 2
    torch.testing.assert_close(energy[::3, 0].double(), of_pmis + of_cqis, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("ranks", [2, 4])
def test_four_beams_give_the_rates_of_a_subbands_two_co_phases(ranks):
    channel = rayleigh(15, 4, 16).view(3, 5, 4, 16)
    rig = Rig(FIXED, channel, ranks=ranks, subbands=5, snr=1e6)
    measured, sent = channel @ rig.loop.pilot[:, None], rig.report()
    rig.play(1)
    estimator = rig.loop.estimator
    likelihood, record = estimator.likelihood, estimator.record
    rows = channel.to(torch.complex64).repeat_interleave(estimator.count, 0)[:, :, :, None]
    amplitudes = likelihood.turned(rows @ record.beams.mT[:, :, None], record)
    found = LayerFit(likelihood.shortlists(amplitudes, estimator._evidence()), amplitudes)
    leads = (found.relative_leads / found.per_nat)[:, 0, 1].view(3, -1, 5)[:, 0]
    for trial, rank in enumerate(sent.ri.tolist()):
        book, pmi = rig.handset.books[rank - 1], sent.subband_pmi[trial]
        for subband, own in enumerate(pmi.tolist()):
            seen = measured[trial, subband]
            snr = 10 * rank / (seen @ book[own]).norm() ** 2
            rates = next(summed_rates(seen[None, None], book[[own, own ^ 1]], snr))[0, 0]
            assert rank > 1 and abs(leads[trial, subband] - (rates[1] - rates[0])) < 1e-3


@pytest.mark.parametrize("subbands", [None, 5])
@pytest.mark.parametrize("ranks", [1, 2])
def test_the_true_channel_meets_the_cqis_of_a_ue_that_averages(monkeypatch, subbands, ranks):
    """Also across lost reports, and pilots of different powers."""
    for module in ("evidence", "record"):
        monkeypatch.setattr(f"ccm_torch.methods.model.{module}.LEAKAGE", 0.0)
    channel = rayleigh(3 * (subbands or 1), 2, 16).view(3, -1, 2, 16)
    rig = Rig(FIXED, channel, ranks=ranks, subbands=subbands, snr=1e6, ue_averaging=0.6)
    for done, amplitude in enumerate([1, 0.5, 2, 1]):
        rig.loop.transmitter.replace_pilot(amplitude * rig.loop.pilot)
        sent = rig.report()
        rig.loop.step(sent.lost() if done in (0, 2) else sent)
    estimator = rig.loop.estimator
    evidence, likelihood = estimator._evidence(), estimator.likelihood
    taps = torch.fft.ifft(channel, dim=1, norm="ortho").to(torch.complex64).flatten(1, 2)
    amplitudes = times(taps.repeat_interleave(3, 0)[:, :, None], evidence.beams)
    lists = likelihood.shortlists(amplitudes, evidence) if ranks > 1 else None
    misfit = evidence.misfit(likelihood.fit(amplitudes, evidence, lists, True).log_gains)[0]
    assert misfit[..., [1, 3]].abs().max() < 1e-3
