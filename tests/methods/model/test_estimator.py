"""The model in the loop: what it reaches and promises, and what must hold exactly."""

import math
from dataclasses import replace

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from ccm_torch import Status
from ccm_torch.diagnostics.launches import count_launches
from ccm_torch.methods.model.estimator import WINDOW
from ccm_torch.methods.model.prior import hints
from ccm_torch.methods.model.process import Process, correlation
from tests.margins import assert_mean
from tests.methods.model.rig import FIXED, MOVING, Rig
from tests.seeds import generator
from tests.support import few_paths, halved, rayleigh, two_delays, walking

both = pytest.mark.parametrize("method", [FIXED, MOVING], ids=["fixed", "moving"])
features = pytest.mark.parametrize(
    "settings",
    [
        {"ue_antennas": None, "ceq_db": 10},
        {"ranks": 2, "cqi_table": 2},
        {"ranks": 2, "cqi_table": 2, "subbands": 5},
        {"subbands": 5, "ue_averaging": 0.5, "report_delay": 1, "pilot_limit": "phase-only"},
    ],
    ids=["unknown rank", "rank 2", "subbands", "real UE"],
)


def small(trials=2):
    return rayleigh(5 * trials, 2, 16).view(trials, 5, 2, 16)


def test_it_finds_the_beam_of_a_fixed_channel_and_promises_no_more():
    rig = Rig(FIXED, few_paths(16, rows=2)[:, None])
    estimate = rig.play(14)
    assert_mean(rig.precision(), typically=0.99, above=0.87)
    assert_mean(rig.precision() - estimate.precision_bound, typically=0.09, above=-0.05, below=0.3)


@pytest.mark.parametrize("factor", [0.1, 4.0])
def test_one_wrong_cqi_is_outvoted_by_the_others(factor):
    rig = Rig(FIXED, halved(few_paths(16, rows=2))[:, None], ports=4)
    rig.play(3)
    sent = rig.report()
    rig.loop.step(replace(sent, cqi=factor * sent.cqi))
    rig.play(12)
    assert_mean(rig.precision(), typically=0.99, above=0.95)
    assert_mean(rig.loop.estimator.record.jitter.argmax(1)[::3] == 3, typically=1.0, above=0.7)


def test_the_spread_of_a_jitter_is_inferred_and_a_drift_is_not_taken_for_one():
    fresh = 2 * torch.from_numpy(generator(0).normal(size=(20, 16)))
    decibels = torch.cat([fresh, torch.linspace(-3.5, 3.5, 20)[:, None].expand(-1, 16)], 1)
    rig = Rig(FIXED, halved(few_paths(32))[:, None], ports=4)
    for error in decibels:
        sent = rig.report()
        rig.loop.step(replace(sent, cqi=sent.cqi * 10 ** (error / 10)))
    jittery, drifting = (10 / math.log(10) * rig.loop.estimator.jitter[::3].sqrt()).chunk(2)
    assert_mean(jittery, typically=1.65, above=1.0, below=2.4)
    assert_mean(drifting, typically=0.35, below=0.7)


def test_it_finds_a_beam_for_each_subband():
    rig = Rig(FIXED, halved(two_delays(8, subcarriers=6)), ports=4, subbands=6)
    rig.play(16)
    assert_mean(rig.precision(), typically=0.96, above=0.8)


def test_it_follows_a_walker_at_a_flat_size():
    track, sizes = halved(walking(12, 25)), []
    rig = Rig(MOVING, track[:, :1], ports=4)
    for done in range(1, 25):
        rig.play(1)
        rig.channel = track[:, done, None]
        sizes.append(sum(values.numel() for values in rig.loop.state().values()))
    assert len(set(sizes[WINDOW:])) == 1
    assert_mean(rig.precision(), typically=0.9, above=0.65)


def test_a_new_channel_is_found_again():
    rig = Rig(MOVING, halved(few_paths(12))[:, None], ports=4)
    rig.play(10)
    rig.channel = halved(few_paths(12, seed=1))[:, None]
    rig.play(14)
    assert_mean(rig.precision(), typically=0.95, above=0.7)


@pytest.mark.usefixtures("short_chains")
def test_a_run_of_bad_scores_withdraws_the_bound_and_restarts_all_but_the_best(monkeypatch):
    scores, lead = iter([1.0, 1.0, -4.5, -0.5, 3.0]), 0.1 * torch.eye(8)[1]

    def scripted(*_):
        nats = torch.tensor([next(scores), 0.0]).repeat_interleave(4) + lead
        return torch.stack([nats, 0 * nats]), torch.zeros(8)

    monkeypatch.setattr("ccm_torch.methods.model.estimator.score", scripted)
    rig = Rig(MOVING, small()[:, :1])
    withdrawn = [(rig.play(1).status == Status.MOVED).tolist() for _ in range(5)]
    assert withdrawn == [[done == 3, False] for done in range(5)]
    kept, anew = rig.loop.estimator.record.received.tolist(), [False] * 3 + [True] * 2
    assert kept == [anew, [True] * 5, anew, anew] + [[True] * 5] * 4


def test_reports_on_another_users_channel_in_each_round_withdraw_the_bound():
    rig = Rig(FIXED, halved(few_paths(24))[:, None], ports=4)
    for _ in range(16):
        estimate, rig.channel = rig.play(1), rig.channel.roll(1, 0)
    withdrawn = estimate.status == Status.MOVED
    assert_mean(withdrawn, typically=0.88, above=0.45)
    assert not estimate.precision_bound[withdrawn].any()


def test_a_history_is_trusted_as_far_as_it_lies_in_the_best_sector():
    context = Rig(FIXED, few_paths(3)[:, None]).loop.context
    sector = context.first_pilot @ context.first_pilot.mH
    inside = torch.tensor([1, 0.35, 0])[:, None, None]
    history = inside * sector / 8 + (1 - inside) * (torch.eye(32) - sector) / 24
    trusted = hints(replace(context, historical_covariance=history))[1]
    assert trusted.diagonal(dim1=1, dim2=2).sum(1).tolist() == pytest.approx([1, 0.5, 0], abs=1e-5)


@both
@features
@pytest.mark.usefixtures("short_chains")
def test_a_restored_state_goes_on_exactly_and_waits_at_most_twice(method, settings):
    rig, copy = (Rig(method, small(), **settings) for _ in range(2))
    rig.play(2)
    copy.loop.restore(rig.loop.state())
    sent = rig.report()
    assert count_launches(lambda: rig.loop.step(sent))[0] <= 2
    assert torch.equal(rig.loop.estimate.covariance, copy.loop.step(sent).covariance)
    assert (rig.loop.estimate.status != Status.FAILED).all()


@both
@pytest.mark.usefixtures("short_chains")
def test_a_factor_on_all_gains_only_scales_the_estimate(method):
    rig, copy = (Rig(method, small()[:, :1]) for _ in range(2))
    sent = rig.report()
    one, other = rig.loop.step(sent), copy.loop.step(replace(sent, cqi=1e-60 * sent.cqi))
    torch.testing.assert_close(one.covariance, 1e60 * other.covariance, atol=1e-4, rtol=0)


@both
@pytest.mark.usefixtures("short_chains")
def test_lost_reports_and_a_late_higher_rank_spoil_nobody(method):
    rig = Rig(method, small(), subbands=5, snr=1e5)
    layered = Rig(method, small(), subbands=5, snr=1e5, ranks=2).handset
    rig.loop.step(replace(rig.report(), received=torch.tensor([False, True])))
    rig.play(1)
    rig.handset = layered
    estimate = rig.play(2)
    assert rig.loop.estimator.record.width == 4
    assert estimate.subband_covariance.isfinite().all() and (estimate.status != Status.FAILED).all()


@both
@pytest.mark.usefixtures("short_chains")
def test_a_trial_that_fails_in_rounding_is_counted_and_goes_on(method):
    rig = Rig(method, small()[:, :1])
    rig.play(1)
    with torch.inference_mode():
        rig.loop.estimator.state[0] = torch.nan
    assert rig.play(1).status.tolist() == [Status.FAILED, Status.SOLVED]
    assert Status.FAILED not in rig.play(1).status.tolist()


@pytest.mark.usefixtures("short_chains")
def test_a_bound_that_fails_in_rounding_is_no_withdrawal():
    rig = Rig(FIXED, small()[:, :1])
    before, drawn = rig.play(1), rig.loop.estimator._drawn
    spoilt = torch.tensor([torch.nan, 1, 1, 1, 1, 1]).view(-1, 1, 1, 1, 1)
    rig.loop.estimator._drawn = lambda *given: drawn(*given) * spoilt
    after = rig.play(1)
    assert after.status.tolist() == [Status.FAILED, Status.SOLVED]
    assert after.precision_bound[0] == before.precision_bound[0]


@pytest.mark.parametrize(
    ("method", "settings"),
    [
        (FIXED, {"ranks": 2, "ue_antennas": None}),
        (MOVING, {"ranks": 2, "subbands": 5}),
        (MOVING, {"ue_averaging": 0.5, "report_delay": 1, "pilot_limit": "per-antenna"}),
    ],
    ids=["fixed", "moving", "real UE"],
)
@pytest.mark.usefixtures("short_chains")
def test_a_round_runs_on_fake_tensors(method, settings):
    meta = torch.device("meta")
    history = torch.eye(16).to(meta, torch.complex128).expand(2, -1, -1)
    rig = Rig(method, small().to(meta), history=history, cqi_table=2, **settings)
    with FakeTensorMode(allow_non_fake_inputs=True):
        estimate = rig.play(1)
    assert estimate.precision_bound.device == meta and estimate.beam.shape == (2, 16)


@pytest.mark.usefixtures("short_chains")
def test_a_delay_moves_the_prediction_on_by_that_many_rounds():
    rig = Rig(MOVING, small()[:, :1], report_delay=2)
    rig.play(3)
    estimator = rig.loop.estimator
    evidence, prior = estimator._evidence(), estimator.prior.covariances(estimator._history())
    process = Process(prior, evidence.beams, evidence.stiffness(8), estimator._kernel())
    rounds = torch.tensor([0, 1, 2, 5])
    kernel = correlation(estimator.doppler[:, None, None] * (rounds[:, None] - rounds))
    direct = Process(prior, evidence.beams, evidence.stiffness(8), kernel)
    later = estimator._when_served(process)
    torch.testing.assert_close(later.pull, direct.pull, atol=1e-3, rtol=1e-3)
    torch.testing.assert_close(later.settled_pull, direct.settled_pull, atol=1e-3, rtol=1e-3)
    assert not torch.allclose(later.settled_pull, process.settled_pull, atol=1e-2)


@pytest.mark.usefixtures("short_chains")
def test_the_look_ahead_moves_the_estimate_but_not_the_prediction_of_the_next_report():
    late, prompt = (Rig(MOVING, small()[:, :1], report_delay=2) for _ in range(2))
    late.play(3), prompt.play(3)
    prompt.loop.estimator._when_served = lambda process: None
    ours, theirs = late.play(1), prompt.play(1)
    assert torch.equal(late.loop.estimator.draws, prompt.loop.estimator.draws)
    assert not torch.allclose(ours.covariance, theirs.covariance, rtol=1e-3)
