"""Reports scored against their prediction, and what follows for the bound."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch

from ccm_torch import Report, Status, run_study, type1_codebook
from ccm_torch.core.linalg import abs2
from ccm_torch.files.site_file import read_site
from ccm_torch.methods import tuning
from ccm_torch.methods.inference.record import Record
from ccm_torch.methods.loop import Loop
from ccm_torch.methods.names import resolve_method
from ccm_torch.methods.posterior.sceptics import Sceptics
from ccm_torch.methods.settings import MethodSettings
from ccm_torch.methods.site import OLD_WEIGHTS, shipped_site
from ccm_torch.nr.feedback import Feedback
from ccm_torch.nr.handset import Handset
from ccm_torch.nr.panel import Panel
from tests.seeds import generator
from tests.support import CPU, few_paths, play, rayleigh, record, start, study, walking


def estimated(ccm, log, *flags):
    np.savez("log.npz", **log)
    errors = ccm("estimate", "log.npz", "--ue-antennas", 1, "--out", "c.npz", *flags)[2]
    return dict(np.load("c.npz")), errors


@cache
def correct_log():
    return record("posterior", few_paths(10), 20)


def correct_and_shuffled(ccm, method):
    log = dict(correct_log())
    found, errors = estimated(ccm, log, "--method", method)
    assert not errors and (found["status_by_round"] == Status.SOLVED).all()
    assert np.median(found["precision_bound"]) > 0.8
    log["Q"] = np.stack([generator(k).permutation(q) for k, q in enumerate(log["Q"])])
    return estimated(ccm, log, "--method", method)


def test_the_score_alone_withdraws_the_bound_of_a_shuffled_log(ccm, monkeypatch):
    monkeypatch.setattr(tuning, "FEWEST_REPORTS", 99)  # the test of the misfit is off
    found, errors = correct_and_shuffled(ccm, "posterior")
    flagged = found["status"] == Status.MOVED
    assert flagged.sum() >= 9 and "bound is withdrawn" in errors
    assert not found["precision_bound"][flagged].any()


@pytest.mark.parametrize("table", [None, 2])
def test_a_shuffled_log_of_rank_2_is_flagged_and_the_correct_one_is_not(table):
    channel, pilots = few_paths(10, rows=2), rayleigh(200, 32, 8).view(10, 20, 32, 8)
    user = Handset(Panel(2, 2), CPU, max_rank=2, mode=1, snr=1e4, table=table, offset_db=4.0)
    reports = user.report((channel[:, None] @ pilots).flatten(0, 1)[:, None])
    pmi, cqi, ri = (part.view(10, 20) for part in reports)
    assert (ri == 2).float().mean() > 0.9
    log, flagged = Feedback(pmi, cqi, ri > 0, ri, 2), []
    for sent in (pilots, pilots.roll(1, 1)):
        loop = Loop(
            resolve_method("posterior"), sent[:, 0], MethodSettings(cqi_table=table), rank=2
        )
        flagged.append((loop.replay(sent, log)[:, -1] == Status.MOVED).sum())
    assert flagged[0] == 0 and flagged[1] >= 9


def on_random_pilots(channel):
    pilots = rayleigh(20 * len(channel), 32, 8, seed=1).view(-1, 20, 32, 8)
    cqi, pmi = abs2(channel[:, None] @ pilots @ type1_codebook(2, 2)).sum(2).max(2)
    return {"Q": pilots.numpy(), "pmi": pmi.numpy(), "cqi": cqi.numpy()}


def test_predictions_that_fall_short_of_their_promise_flag_a_shifted_log_of_random_pilots():
    log = on_random_pilots(few_paths(12, rows=2) + 0.5 * rayleigh(12, 2, 32))
    pilots = torch.from_numpy(log["Q"]).roll(1, 1)
    loop = Loop(resolve_method("posterior"), pilots[:, 0], MethodSettings(), rank=2)
    statuses = loop.replay(pilots, Feedback.of(log["pmi"], log["cqi"], log["cqi"] > 0, None))
    assert (statuses[:, -1] == Status.MOVED).sum() >= 11


def test_the_tracker_takes_no_rich_channel_on_random_pilots_for_a_fast_one(ccm):
    log = on_random_pilots(channel := rayleigh(10, 1, 32))
    found, errors = estimated(ccm, log, "--method", "tracker")
    assert "near 0" not in errors
    assert np.median(abs(channel.numpy() @ found["beam"][..., None]) ** 2) > 0.7


def test_one_wrong_cqi_alone_does_not_restart_the_tracker():
    loop, user = start("tracker", few_paths(8))
    play(loop, user, 20)
    pmi, cqi = user.report(loop.pilot)
    loop.step(Feedback(pmi, cqi / 4, cqi > 0))
    assert loop.estimator.record.received.all(1).sum() >= 6


def test_the_tracker_too_promises_little_of_a_shuffled_log(ccm):
    found, errors = correct_and_shuffled(ccm, "tracker")
    assert np.median(found["precision_bound"]) < 0.1 and "than chance" in errors


def test_the_tracker_withdraws_its_bound_where_every_round_has_a_new_channel():
    track = few_paths(12 * 25).view(12, 25, 1, 32)
    found = study(track, "trial,round,ue,antenna", methods="tracker")["tracker"]
    flagged = found["status"] == Status.MOVED
    assert flagged.any() and not found["precision_bound"][flagged].any()


@pytest.mark.parametrize("settings", [{"ports": 2}, {"chains": 4}])
def test_few_ports_or_chains_do_not_pass_for_motion(settings):
    found = study(few_paths(12, rows=2), methods="posterior", rounds=18, **settings)["posterior"]
    assert (found["status"] == Status.MOVED).any(1).sum() <= 1


def test_the_tracker_notices_a_sudden_change_from_reports_of_rank_2():
    channel = few_paths(12, rows=2)
    track = np.stack([channel] * 20 + [channel.roll(1, 0)] * 8, 1)
    handsets = {"max_rank": 2, "data_snr_db": 30}
    found = study(track, "trial,round,ue,antenna", methods="tracker", **handsets)["tracker"]
    assert found["precision_bound"][:, -3:].mean() < 0.6 * found["precision_bound"][:, 18].mean()


@pytest.mark.parametrize("spoil", [np.conj, lambda past: np.roll(past, 1, 0)])
def test_a_wrong_history_costs_a_log_little_even_without_a_best_sector(ccm, spoil):
    track = walking(25, 200)
    rows, channel = track[:, 40:].flatten(1, 2), track[:, 0]
    np.save("past.npy", spoil((rows.mH @ rows).numpy()))
    log = record("posterior", channel, 8)
    alone, misled = (
        np.abs(
            channel.numpy() @ estimated(ccm, log, "--no-best-sector", *more)[0]["beam"][..., None]
        )
        ** 2
        / channel.norm(dim=2, keepdim=True).numpy() ** 2
        for more in ([], ["--history", "past.npy"])
    )
    assert misled.mean() > alone.mean() - 0.03


def test_the_tracker_serves_and_bounds_a_standing_user_in_diffuse_scatter():
    channel = few_paths(16) + 0.3 * rayleigh(16, 1, 32)
    results = study(channel, methods="tracker,posterior", rounds=40, snr_db=20, cqi_step_db=2)
    ours, theirs = (results[name]["beam_precision"][:, 20:] for name in results)
    assert ours.mean() > theirs.mean() - 0.02
    assert np.mean(ours >= results["tracker"]["precision_bound"][:, 20:]) >= 0.85


def test_the_weights_that_format_2_shipped_read_as_none_and_keep_their_fingerprint():
    lines = [f"{name} = {list(weights)}" for name, weights in OLD_WEIGHTS.items()]
    Path("s.toml").write_text("\n".join(["[confidence]", *lines]))
    assert read_site(Path("s.toml")) == shipped_site()
    assert shipped_site().digest.startswith("5de00965704bfeb4")


@pytest.mark.filterwarnings("error")
def test_the_fewest_chains_still_tell_a_history_from_another_users():
    channel = few_paths(12)
    past = channel.mH @ channel
    own, wrong = (start("posterior", channel, chains=4, history=x) for x in (past, past.roll(1, 0)))
    play(*own, 4), play(*wrong, 4)
    assert own[0].estimator.trust.mean() > 0.5 > wrong[0].estimator.trust.mean()


def test_the_tracker_does_not_take_random_pilots_for_motion():
    channel, settings = few_paths(12, rows=2), {"cqi_table": 2, "data_snr_db": 30, "rounds": 30}
    shared = {"cell_users": 1, "shared_pilots": True, "shared_design": "random"}
    results = study(channel, methods="tracker,posterior", **settings, **shared)
    ours, theirs = (results[name]["beam_precision"][:, -1].mean() for name in results)
    assert ours > theirs - 0.05


@pytest.mark.parametrize("bandwidth_mhz", [0, 10])
def test_the_bound_holds_behind_random_pilots_and_is_still_of_use(bandwidth_mhz):
    random = {"cell_users": 1, "shared_pilots": True, "shared_design": "random"}
    size = {"trials": 25, "rounds": 9, "workers": 1}
    results = run_study(methods="posterior", bandwidth_mhz=bandwidth_mhz, **random, **size)
    found = results.trials["posterior"]
    margin = (found["beam_precision"] - found["precision_bound"])[:, 5:]
    assert np.mean(margin >= 0) >= 0.85 and np.median(margin) < 0.25


def test_the_aim_is_the_beams_share_in_the_nearest_port_of_the_pilots_that_were_answered():
    loop, _ = start("posterior", few_paths(1))
    pilots = torch.eye(32, dtype=torch.complex128)[None, :, :24].split(8, 2)
    for pilot, received in zip(pilots, (True, False, True), strict=True):
        report = Report(3 * pilot, torch.tensor([5]), torch.ones(1), torch.tensor([received]))
        loop.estimator.record = loop.estimator.record.joined(Record.of(report, loop.context))
    beam = torch.zeros(1, 32, dtype=torch.complex128)
    beam[0, [2, 3, 9, 20]] = 1j * torch.tensor([0.1, 0.4, 0.3, 0.2]).double().sqrt()
    assert loop.estimator.record.aim(beam).item() == pytest.approx((0.4 + 0.2) / 2)


@pytest.mark.parametrize(("rows", "quantile"), [(1, 0.95), (2, 0.85), (4, 0.95)])
def test_only_at_two_rows_does_the_bound_take_a_lower_quantile(rows, quantile):
    losses, sceptics = torch.linspace(0, 1, 1200)[None], Sceptics(12, rows, 32, CPU)
    bound = sceptics.bound(losses, torch.ones_like(losses), torch.zeros(1), torch.ones(1))
    assert bound.item() == pytest.approx(quantile, abs=0.01)
