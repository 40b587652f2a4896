"""Reports scored against their prediction, and what follows for the bound."""

from functools import cache

import numpy as np
import pytest
import torch

from ccm_torch import Status, run_study, type1_codebook
from ccm_torch.core.linalg import abs2
from ccm_torch.methods.loop import Loop
from ccm_torch.methods.names import resolve_method
from ccm_torch.methods.settings import MethodSettings
from ccm_torch.nr.feedback import Feedback
from ccm_torch.nr.handset import Handset
from ccm_torch.nr.panel import Panel
from tests.margins import assert_mean
from tests.seeds import generator
from tests.support import (
    CPU,
    HALF,
    few_paths,
    halved,
    play,
    rayleigh,
    record,
    start,
    study,
    walking,
)


def estimated(ccm, log, *flags):
    np.savez("log.npz", **log)
    errors = ccm("estimate", "log.npz", "--ue-antennas", 1, "--out", "c.npz", *flags)[2]
    return dict(np.load("c.npz")), errors


@cache
def correct_log(method):
    return record(method, halved(few_paths(26)), 20, ports=4)


def correct_and_shuffled(ccm, method):
    log = dict(correct_log(method))
    found, errors = estimated(ccm, log, "--method", method)
    doubted = (found["status_by_round"] != Status.SOLVED).any(1)
    assert doubted.any() or not errors
    assert_mean(doubted, typically=0, below=0.35)
    assert_mean(found["precision_bound"], typically=0.98, above=0.7)
    log["Q"] = np.stack([generator(k).permutation(q) for k, q in enumerate(log["Q"])])
    return estimated(ccm, log, "--method", method)


def test_the_score_withdraws_the_bound_of_a_shuffled_log(ccm):
    found, errors = correct_and_shuffled(ccm, "posterior")
    flagged = found["status"] == Status.MOVED
    assert_mean(flagged, typically=1, above=0.65)
    assert "bound is withdrawn" in errors
    assert not found["precision_bound"][flagged].any()


def test_a_shuffled_log_of_rank_2_is_flagged_and_the_correct_one_is_not():
    channel, pilots = few_paths(8, rows=2), rayleigh(224, 32, 8).view(8, 28, 32, 8)
    user = Handset(Panel(2, 2), CPU, max_rank=2, mode=1, snr=1e4, table=2, offset_db=4.0)
    reports = user.report((channel[:, None] @ pilots).flatten(0, 1)[:, None])
    pmi, cqi, ri = (part.view(8, 28) for part in reports)
    assert_mean(ri == 2, typically=0.96, above=0.53)
    log = Feedback(*(part.repeat(2, 1) for part in (pmi, cqi, ri > 0, ri)), 2)
    sent = torch.cat([pilots, pilots.roll(1, 1)])
    loop = Loop(resolve_method("posterior"), sent[:, 0], MethodSettings(cqi_table=2), rank=2)
    flagged = (loop.replay(sent, log)[:, -1] == Status.MOVED).view(2, 8)
    assert_mean(flagged[0], typically=0, below=0.4)
    assert_mean(flagged[1], typically=0.98, above=0.45)


def on_random_pilots(channel):
    pilots = rayleigh(20 * len(channel), 32, 8, seed=1).view(-1, 20, 32, 8)
    cqi, pmi = abs2(channel[:, None] @ pilots @ type1_codebook(2, 2)).sum(2).max(2)
    return {"Q": pilots.numpy(), "pmi": pmi.numpy(), "cqi": cqi.numpy()}


def test_predictions_that_fall_short_of_their_promise_flag_a_shifted_log_of_random_pilots():
    log = on_random_pilots(few_paths(12, rows=2) + 0.5 * rayleigh(12, 2, 32))
    pilots = torch.from_numpy(log["Q"]).roll(1, 1)
    loop = Loop(resolve_method("posterior"), pilots[:, 0], MethodSettings(), rank=2)
    statuses = loop.replay(pilots, Feedback.of(log["pmi"], log["cqi"], log["cqi"] > 0, None))
    assert_mean(statuses[:, -1] == Status.MOVED, typically=1, above=0.7)


def test_the_tracker_takes_no_rich_channel_on_random_pilots_for_a_fast_one(ccm):
    log = on_random_pilots(channel := rayleigh(16, 1, 32))
    found, errors = estimated(ccm, log, "--method", "tracker")
    assert "near 0" not in errors
    assert_mean(abs(channel.numpy() @ found["beam"][..., None]) ** 2, typically=0.65, above=0.37)


@pytest.mark.parametrize("method", ["posterior", "tracker"])
def test_one_wrong_cqi_alone_refutes_nothing_but_a_run_of_them_does(method):
    loop, user = start(method, halved(few_paths(12)), **HALF)
    play(loop, user, 12)
    loop.estimator.average.deficit = torch.zeros(12)  # no earlier report has raised a doubt
    moved = []
    for factor in (1 / 4, 4, 1 / 16, 16):
        pmi, cqi = user.report(loop.pilot)
        moved.append(loop.step(Feedback(pmi, cqi * factor, cqi > 0)).status == Status.MOVED)
    assert not moved[0].any()
    assert_mean(torch.stack(moved).any(0), typically=1, above=0.5)


def test_the_tracker_too_promises_little_of_a_shuffled_log(ccm):
    found, errors = correct_and_shuffled(ccm, "tracker")
    assert_mean(found["precision_bound"], typically=0, below=0.1)
    assert "than chance" in errors


def test_the_tracker_promises_next_to_nothing_where_every_round_has_a_new_channel():
    track = halved(few_paths(25 * 25)).view(25, 25, 1, 16)
    found = study(track, "trial,round,ue,antenna", methods="tracker", **HALF)["tracker"]
    flagged = found["status"] == Status.MOVED
    assert_mean(found["precision_bound"][:, 12:], typically=0.01, below=0.12)
    assert not found["precision_bound"][flagged].any()


@pytest.mark.quality
@pytest.mark.parametrize(
    ("settings", "typically", "most"), [({"ports": 2}, 0, 0.18), ({"chains": 4}, 0.12, 0.46)]
)
def test_few_ports_or_chains_seldom_pass_for_motion(settings, typically, most):
    found = study(few_paths(25, rows=2), methods="posterior", rounds=18, **settings)["posterior"]
    assert_mean((found["status"] == Status.MOVED).any(1), typically=typically, below=most)


def test_the_tracker_notices_a_sudden_change_from_reports_of_rank_2():
    channel = halved(few_paths(32, rows=2))
    track = np.stack([channel] * 20 + [channel.roll(1, 0)] * 8, 1)
    handsets = {"max_rank": 2, "data_snr_db": 30} | HALF
    found = study(track, "trial,round,ue,antenna", methods="tracker", **handsets)["tracker"]
    bound = found["precision_bound"]
    assert_mean(bound[:, 18:19] - bound[:, -3:], typically=0.39, above=0.13)
    assert_mean((found["status"][:, 20:] == Status.MOVED).any(1), typically=0.81, above=0.3)


@pytest.mark.quality
def test_a_wrong_history_costs_a_log_little_even_without_a_best_sector(ccm):
    track = walking(25, 200)
    rows, channel = track[:, 40:].flatten(1, 2), track[:, 0]
    log, past = record("posterior", channel, 8, chains=4), (rows.mH @ rows).numpy()

    def reached(*flags):
        beams = estimated(ccm, log, "--no-best-sector", "--chains", 6, *flags)[0]["beam"]
        return abs2(channel @ torch.from_numpy(beams)[..., None]) / abs2(channel).sum(2, True)

    alone = reached()
    for wrong in (past.conj(), np.roll(past, 1, 0)):
        np.save("past.npy", wrong)
        assert_mean(reached("--history", "past.npy") - alone, typically=0, above=-0.03)


@pytest.mark.filterwarnings("error")
def test_the_fewest_chains_still_tell_a_history_from_another_users():
    channel = few_paths(40)
    past = channel.mH @ channel
    own, wrong = (start("posterior", channel, chains=4, history=x) for x in (past, past.roll(1, 0)))
    own, wrong = (play(*pair, 4)[-1].diagnostics["weights"][:, 0] for pair in (own, wrong))
    assert_mean(own, typically=0.88, above=0.5)
    assert_mean(own - wrong, typically=0.6, above=0.33)


@pytest.mark.quality
@pytest.mark.parametrize("bandwidth_mhz", [0, 10])
def test_the_bound_holds_behind_random_pilots_and_is_still_of_use(bandwidth_mhz):
    random = {"cell_users": 1, "shared_pilots": True, "shared_design": "random"}
    size = {"trials": 25, "rounds": 9, "workers": 1}
    results = run_study(methods="posterior", bandwidth_mhz=bandwidth_mhz, **random, **size)
    found = results.trials["posterior"]
    margin = (found["beam_precision"] - found["precision_bound"])[:, 5:]
    assert_mean(margin >= 0, typically=0.96, above=0.75)
    assert_mean(margin, typically=0.19, below=0.41)
