"""A station behind a UE that is late, and a radio that cannot send every pilot."""

import warnings

import numpy as np
import pytest
import torch

from ccm_torch import BaseStation, Estimate, InputError, Status, first_pilots, type1_codebook
from ccm_torch.core.linalg import abs2, squared_norm
from ccm_torch.methods.model.echoes import AVERAGING
from ccm_torch.methods.model.estimator import MovingChannel
from ccm_torch.methods.settings import MethodSettings
from ccm_torch.nr.sectors import best_sector
from ccm_torch.station.cautions import common_suspect, echo_cause
from ccm_torch.station.log_readings import Verdict
from tests.margins import assert_mean
from tests.support import few_paths, rayleigh, read_log, study, summary

CODEBOOK = type1_codebook(2, 2)


class Keeps:
    def __init__(self, context):
        Keeps.reports, Keeps.in_flight, self.streams = [], [], context.streams

    def update(self, report):
        Keeps.reports.append(report)
        return Estimate(report.pilot @ report.pilot.mH)

    def next_pilot(self, estimate, report):
        Keeps.in_flight.append(report.in_flight)
        return self.streams.normal(*report.pilot.shape[1:])


OWN = f"{__name__}:Keeps"


def station_for(channel, method="posterior", **settings):
    first = best_sector(channel, first_pilots())
    return BaseStation(method, first, ue_antennas=channel.shape[1], **settings)


def play(station, channel, rounds, delay=0, kept=0.0, gains=None):
    """`gains` are the UE's of each round so far."""
    gains = [] if gains is None else gains
    for _ in range(rounds):
        new = abs2(channel @ station.pilot @ CODEBOOK).sum(1)
        gains.append(kept * gains[-1] + (1 - kept) * new if gains else new)
        cqi, pmi = gains[-1 - delay].max(1) if len(gains) > delay else (None, None)
        estimate = station.update(pmi, cqi)
    return estimate


@pytest.mark.parametrize("delay", [1, 3])
def test_a_method_gets_each_late_report_with_its_own_pilot(delay):
    channel = rayleigh(2, 1, 32)
    play(station_for(channel, OWN, report_delay=delay), channel, 8, delay)
    assert [bool(one.received.all()) for one in Keeps.reports] == [t >= delay for t in range(8)]
    for done, report in enumerate(Keeps.reports[delay:], delay):
        cqi, pmi = abs2(channel @ report.pilot @ CODEBOOK).sum(1).max(1)
        torch.testing.assert_close((report.cqi, report.pmi), (cqi, pmi))
        later = torch.stack([one.pilot for one in Keeps.reports[done:][: 1 + delay]], 1)[:, 1:]
        assert torch.equal(Keeps.in_flight[done][:, : later.shape[1]], later)
    first, second = (one.pilot for one in Keeps.reports[delay:][:2])
    assert squared_norm(first - second).min() > 1


@pytest.mark.parametrize("method", ["posterior", "tracker", "cutting-plane", "baseline", OWN])
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.usefixtures("short_chains")
def test_a_station_saved_with_reports_in_flight_goes_on_as_it_would_have(method):
    channel, gains = few_paths(2), []
    settings = {"report_delay": 2, "ue_averaging": 0.5, "pilot_limit": "phase-only"}
    station = station_for(channel, method, **settings)
    station.update(None, None, sent=0.5 * station.pilot.flip(2))
    gains.append(abs2(channel @ station.pilot @ CODEBOOK).sum(1))
    play(station, channel, 3, 2, gains=gains)
    station.save("station.npz")
    copy = BaseStation.load("station.npz", method=method)
    one, other = (play(x, channel, 3, 2, gains=[*gains]) for x in (station, copy))
    assert torch.equal(one.covariance, other.covariance) and torch.equal(station.pilot, copy.pilot)


def test_a_state_without_the_jitter_and_the_echoes_goes_on(monkeypatch):
    station = BaseStation("tracker", first_pilots()[3])
    station.update(17, 0.4)
    earlier = set(MovingChannel.STATE) - {"jitter", "echoes"}
    with monkeypatch.context() as patch:
        patch.setattr(MovingChannel, "STATE", earlier)
        station.save("old.npz")
    copy = BaseStation.load("old.npz")
    torch.testing.assert_close(copy.update(None, None).beam, station.update(None, None).beam)


def test_a_method_gets_the_pilot_that_was_sent_with_the_gain_that_belongs_to_it():
    channel, sent = rayleigh(2, 1, 32), 0.3 * rayleigh(2, 32, 8, seed=1)
    station = station_for(channel, OWN)
    cqi, pmi = abs2(channel @ sent @ CODEBOOK).sum(1).max(1)
    station.update(pmi, cqi, sent=sent)
    (report,) = Keeps.reports
    scale = (squared_norm(report.pilot) / squared_norm(sent))[:, None, None]
    torch.testing.assert_close(report.pilot, sent * scale.sqrt())
    torch.testing.assert_close(report.cqi, cqi * scale.flatten())
    assert squared_norm(station.pilot).tolist() == pytest.approx([8, 8])


@pytest.mark.parametrize("limit", ["per-antenna", "phase-only"])
@pytest.mark.parametrize("subbands", [None, 3])
@pytest.mark.usefixtures("short_chains")
def test_every_pilot_is_within_the_limit_at_the_full_power(limit, subbands):
    station = station_for(few_paths(1), pilot_limit=limit, subbands=subbands)
    for done in range(3):
        powers = abs2(station.pilot[0])
        powers = powers.sum(1) if limit == "per-antenna" else powers
        torch.testing.assert_close(powers, torch.full_like(powers, 8 / powers.numel()))
        station.update([done] * (subbands or 1), 0.3)


@pytest.mark.parametrize(
    ("call", "problem"),
    [
        ({"pmi": 3, "cqi": 0.5}, "no report can come before round 2"),
        ({"sent": np.ones((32, 4))}, "32 antennas and 8 ports"),
        ({"sent": np.ones(32)}, "must be a matrix"),
        ({"sent": np.ones((2, 32, 8))}, "2 matrices for 1 users"),
        ({"sent": np.full((32, 8), np.nan)}, "NaN"),
        ({"sent": np.zeros((32, 8))}, "all zero"),
        ({"sent": np.full((32, 8), 1e25)}, "over 120 dB from"),
        ({"sent": np.full((32, 8), 1e-170)}, "over 120 dB from"),
        ({"pmi": 3, "cqi": 0.5, "sent": np.ones((32, 8))}, "no report can come"),
    ],
)
def test_bad_input_gets_one_line_and_changes_nothing(call, problem):
    station = BaseStation("baseline", first_pilots()[3], report_delay=1)
    pilot = station.pilot
    with pytest.raises(InputError, match=problem) as error:
        station.update(**{"pmi": None, "cqi": None} | call)
    assert "\n" not in str(error.value)
    assert station.rounds == 0 and torch.equal(station.pilot, pilot)


@pytest.mark.parametrize(
    "flags",
    [
        "--report-delay -1",
        "--report-delay 1000",
        "--ue-averaging 1",
        "--ue-averaging -0.1",
        "--ue-averaging nan",
        "--cqi-jitter-db -1",
        "--pilot-limit quiet",
    ],
)
def test_a_bad_setting_is_refused(refused, flags):
    assert flags.split()[0].rpartition("-")[2] in refused("run", *flags.split())


def test_a_method_that_cannot_model_an_averaging_says_so():
    with pytest.warns(UserWarning, match="baseline cannot model ue_averaging"):
        BaseStation("baseline", first_pilots()[3], ue_averaging=0.5)
    with pytest.warns(UserWarning, match="cutting-plane cannot model --ue-averaging"):
        study(few_paths(4), methods="cutting-plane", ue_averaging=0.5, rounds=1)
    with warnings.catch_warnings(action="error"):
        BaseStation("tracker", first_pilots()[3], ue_averaging=0.5)


@pytest.mark.usefixtures("short_chains")
def test_the_power_falls_no_faster_than_a_ue_that_averages_forgets():
    station = BaseStation("baseline+posterior", first_pilots()[3], cqi_table=2)
    slow = BaseStation("posterior", first_pilots()[3], cqi_table=2, ue_averaging=0.64)
    for one in (station, slow):
        one.update(300, 15, ri=2)
    powers = [squared_norm(one.pilot[None]).item() for one in (station, slow)]
    assert powers[0] < 1 and powers[1] == pytest.approx(8 * 0.8)


def test_all_flaws_together_are_borne_at_the_real_size():
    flaws = {
        "report_delay": 1,
        "ue_averaging": 0.5,
        "cqi_jitter_db": 2,
        "pilot_limit": "per-antenna",
    }
    found = study(few_paths(50), methods="posterior", rounds=21, **flaws)["posterior"]
    assert_mean(found["beam_precision"][:, -1], typically=0.99, above=0.975)
    assert_mean(
        found["beam_precision"][:, 9:] >= found["precision_bound"][:, 9:], typically=0.99, above=0.8
    )
    assert_mean((found["status"] == Status.MOVED).any(1), typically=0.05, below=0.3)


@pytest.mark.parametrize(
    ("flaw", "advice", "wrong"),
    [
        ({"delay": 1}, "late; set report_delay=1", "seems to average"),
        ({"kept": 0.7}, "try ue_averaging=0.5", "come late"),
    ],
)
def test_an_untold_flaw_withdraws_the_bound_and_is_named(flaw, advice, wrong):
    channel = few_paths(24)
    with pytest.warns(UserWarning) as caught:
        estimate = play(station_for(channel), channel, 15, **flaw)
    *earlier, last = (str(one.message) for one in caught)
    assert advice in last and not any(wrong in text for text in earlier)
    assert_mean(estimate.status == Status.MOVED, typically=0.99, above=0.7)
    assert_mean(estimate.precision_bound, typically=0.01, below=0.25)


def test_a_radio_that_holds_each_pilot_for_two_rounds_is_not_taken_for_a_late_ue():
    channel = few_paths(32)
    station = station_for(channel)
    for _ in range(10):
        sent = station.pilot
        cqi, pmi = abs2(channel @ sent @ CODEBOOK).sum(1).max(1)
        station.update(pmi, cqi, sent=sent)
        station.update(pmi, cqi, sent=sent)
    assert_mean(station._loop.estimator.echoes.leads[:, 2], typically=-16, below=-9)


@pytest.mark.parametrize(
    ("suspects", "told", "advice"),
    [
        ([2, 2, -1], 0, "set report_delay=2"),
        ([2, 2, 0], 1, "try report_delay=3, or else less than 1"),
        ([3], 9, "try report_delay=10, or else less than 9"),
        ([2, -1], 0, ""),
        ([0, 1, 2], 0, ""),
    ],
)
def test_a_setting_is_advised_only_if_most_users_call_for_it(suspects, told, advice):
    estimate = Estimate(torch.zeros(0), diagnostics={"suspect": torch.tensor(suspects)})
    cause = echo_cause(common_suspect(estimate), MethodSettings(report_delay=told), "{}={}".format)
    assert (cause or "").rpartition("; ")[2] == advice


@pytest.mark.usefixtures("no_plots")
def test_a_late_log_is_read_as_its_study_went_and_its_delay_is_found(ccm):
    np.save("H.npy", few_paths(4).numpy())
    flags = ["--report-delay", 2, "--rounds", 16, "--save-log", "--save-estimates", "--workers", 1]
    assert (
        ccm("run", "--channels", "H.npy", "--methods", "posterior", "--out", "run", *flags)[0] == 0
    )
    read = ["estimate", "--pilots", "run/logs/posterior.npz", "--ue-antennas", 1, "--out"]
    status, said, _ = ccm(*read, "found.npz", "run/logs/posterior.csv")
    assert status == 0 and "read with --report-delay 2" in said
    found = dict(np.load("found.npz"))
    assert found["report_delay"] == 2
    for log in ("run/logs/posterior.csv", "run/logs/posterior.npz"):
        assert "report-delay" not in ccm(*read, "told.npz", log, *flags[:2])[1]
        np.testing.assert_equal(found, told := dict(np.load("told.npz")))
        found.pop("trial", None)  # the names that only a table has
    reached = abs2(few_paths(4) @ torch.tensor(told["beam"])[..., None]).flatten()
    assert_mean(reached, typically=0.99, above=0.9)
    assert float(summary("run")[-1]["beam_precision"]) > 0.9


@pytest.mark.parametrize(
    ("given", "late", "taken"),
    [
        (Verdict(-120, 4, 4), Verdict(25, 4, 4), True),
        (Verdict(-120, 4, 4), Verdict(5, 4, 4, AVERAGING), True),
        (Verdict(-120, 4, 4, 1), Verdict(5, 4, 4), True),
        (Verdict(-120, 4, 4, 1), Verdict(-5, 4, 4), False),
        (Verdict(-120, 4, 4, 2), Verdict(5, 4, 4), False),
        (Verdict(10, 4, 4, 1), Verdict(20, 4, 4), False),
    ],
)
def test_a_delay_that_leaves_every_trial_flagged_needs_another_sign(given, late, taken):
    """As behind a UE that averages too."""
    assert late.beats(given, delay=1) == taken


def test_a_table_without_rounds_leaves_room_for_the_delay(tmp_path):
    np.save("Q.npy", rayleigh(4, 32, 8).numpy())
    for header, rows in (
        ("pmi,cqi", "3,.5\n4,.5\n5,.5"),
        ("slot,pmi,cqi", "5,3,.5\n10,4,.5\n15,5,.5"),
    ):
        (path := tmp_path / "log.csv").write_text(f"{header}\n{rows}\n")
        log = read_log(path, pilots="Q.npy", report_delay=1)
        assert log.feedback.received.tolist() == [[False, True, True, True]]
        assert ["round 2, on the first pilot" in text for text in log.warnings] == [True]
        late = log.delayed(1)
        np.testing.assert_equal(late.pilots[:, 1:], log.pilots[:, :3])
