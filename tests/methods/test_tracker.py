from dataclasses import replace

import numpy as np
import pytest
import torch

from ccm_torch import Status
from ccm_torch.methods.model.hypotheses import ModelAverage
from ccm_torch.nr.feedback import Feedback
from tests.margins import assert_mean
from tests.support import (
    HALF,
    few_paths,
    halved,
    play,
    precision,
    rayleigh,
    record,
    start,
    study,
    walking,
)

MOVING = "trial,round,ue,antenna"
FIELD = {"snr_db": 20, "cqi_step_db": 2}


def test_it_beats_type_2_at_equal_bits_learns_and_promises_no_more_than_it_gives():
    results = study(walking(12, 46), MOVING, methods="tracker,type2", benchmark_every=6, **FIELD)
    ours, theirs = (results[name]["beam_precision"][:, 20:] for name in results)
    tracker = results["tracker"]
    assert_mean(ours - theirs, typically=0.14, above=0.05)
    # These channels are sparser than those of the calibration, so it errs on the safe side.
    assert_mean(
        tracker["predicted_precision"][:, 20:] - ours, typically=-0.04, above=-0.3, below=0.05
    )
    assert_mean(ours >= tracker["precision_bound"][:, 20:], typically=1, above=0.83)
    errors = np.log(tracker["long_term_nmse"])
    assert_mean(errors[:, 4] - errors[:, -1], typically=2.03, above=0.5)


def test_a_history_shortens_the_start():
    track = walking(40, 300)
    rows = track[:, 60:].flatten(1, 2)
    np.save("history.npy", 1e-9 * (rows.mH @ rows).numpy())
    alone, helped = (
        study(track[:, :11], MOVING, methods="tracker", history=history, **FIELD)["tracker"]
        for history in (None, "history.npy")
    )
    gain = helped["beam_precision"] - alone["beam_precision"]
    assert_mean(gain[:, 3:], typically=0.1, above=0.04)


@pytest.mark.quality
def test_a_standing_user_in_diffuse_scatter_is_served_almost_as_by_posterior_and_bounded():
    channel = halved(few_paths(28, rows=2)) + 0.3 * rayleigh(28, 2, 16)
    results = study(channel, methods="tracker,posterior", rounds=24, **HALF, **FIELD)
    ours, theirs = (results[name]["beam_precision"][:, 19:] for name in results)
    assert_mean(ours - theirs, typically=-0.016, above=-0.03)
    assert_mean(ours >= results["tracker"]["precision_bound"][:, 19:], typically=0.99, above=0.8)


@pytest.mark.quality
def test_a_user_too_fast_to_follow_is_served_nearly_as_by_baseline_and_told_so():
    results = study(
        halved(walking(250, 31, turn=6.0)), MOVING, methods="tracker,baseline", **HALF, **FIELD
    )
    ours, theirs = (results[name]["beam_precision"][:, 14:].mean(1) for name in results)
    assert_mean(ours - theirs, typically=-0.075, above=-0.1)
    assert_mean(ours, typically=0.29, above=0.22)  # a random beam has 0.06
    assert_mean(results["tracker"]["predicted_precision"][:, 14:], typically=0.39, below=0.5)


def test_it_recovers_from_a_swap():
    track = halved(walking(125, 44, turn=0.1))
    track[:, 18:] = track.roll(1, 0)[:, 18:]
    reached = study(track, MOVING, methods="tracker", **HALF, **FIELD)["tracker"]["beam_precision"]
    assert_mean(reached[:, 18], typically=0.17, below=0.31)
    assert_mean(
        reached[:, 38:].mean(1) - np.roll(reached[:, 11:17].mean(1), 1),
        typically=-0.02,
        above=-0.05,
    )


@pytest.mark.quality
def test_starting_anew_after_a_swap_pays(monkeypatch):
    track = halved(walking(125, 29, turn=0.1))
    track[:, 18:] = track.roll(1, 0)[:, 18:]

    def after_the_swap():
        found = study(track, MOVING, methods="tracker", **HALF, **FIELD)["tracker"]
        return found["beam_precision"][:, 19:]

    anew = after_the_swap()
    monkeypatch.setattr(ModelAverage, "refuted", property(lambda self: self.deficit < 0))
    assert_mean(anew - after_the_swap(), typically=0.08, above=0.02)


def test_it_predicts_on_through_lost_reports():
    track = halved(walking(125, 23))
    loop, user = start("tracker", track[:, 0], **HALF)
    estimates = [
        loop.step(
            Feedback(
                *replace(user, channel=track[:, t]).report(loop.pilot), torch.full((125,), t < 17)
            )
        )
        for t in range(22)
    ]
    last, bridged = estimates[16], estimates[21]
    assert (bridged.status == Status.NO_REPORT).all()
    gain = precision(track[:, 22], bridged) - precision(track[:, 22], last)
    assert_mean(gain, typically=0.085, above=0.02)
    assert_mean(last.predicted_precision - bridged.predicted_precision, typically=0.21, above=0.03)


@pytest.mark.filterwarnings("ignore:.*channel has moved")
@pytest.mark.parametrize(("method", "rounds"), [("posterior", 25), ("baseline", 31)])
def test_a_method_for_fixed_channels_says_when_they_move(method, rounds):
    bounds = method == "posterior"
    with pytest.warns(UserWarning) as caught:
        moving = study(halved(walking(12, rounds + 1)), MOVING, methods=method, **HALF)[method]
    assert any("channel has moved" in str(one.message) for one in caught)
    flagged = moving["status"] == Status.MOVED
    assert_mean(flagged[:, -1], typically=0.98, above=0.54)
    assert ("precision_bound" in moving) == bounds
    if bounds:
        np.testing.assert_array_equal(moving["precision_bound"] == 0, flagged)
    still = study(halved(walking(12, 1))[:, 0], methods=method, rounds=rounds, **HALF, **FIELD)[
        method
    ]
    assert_mean((still["status"] != Status.SOLVED).any(1), typically=0, below=0.3)


def test_a_log_is_tracked_and_its_long_term_covariance_written(ccm):
    channel = few_paths(8)
    np.savez("log.npz", **record("tracker", channel, 12))
    np.save("history.npy", (channel.mH @ channel).numpy())
    flags = ["--method", "tracker", "--ue-antennas", 1, "--history", "history.npy"]
    assert ccm("estimate", "log.npz", *flags, "--out", "c.npz")[0] == 0
    found = np.load("c.npz")
    assert_mean(abs(channel.numpy() @ found["beam"][..., None]) ** 2, typically=0.99, above=0.89)
    np.testing.assert_allclose(np.einsum("tii->t", found["long_term_covariance"]), 1)


def test_a_round_that_fails_spoils_neither_the_next_nor_the_other_users():
    channel = few_paths(16)
    loop, user = start("tracker", channel)
    play(loop, user, 5)
    with torch.inference_mode():
        loop.estimator.state[::8] = torch.nan
    estimates = play(loop, user, 12)
    assert (estimates[0].status == Status.FAILED).tolist() == [True, False] * 8
    assert (estimates[2].status != Status.FAILED).all()
    assert_mean(precision(channel, estimates[-1])[::2], typically=0.96, above=0.79)
