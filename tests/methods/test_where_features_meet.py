"""Cases in which two features, each right alone, once gave a wrong answer together."""

import math
import warnings
from contextlib import contextmanager

import numpy as np
import pytest
import torch

from ccm_torch import BaseStation, InputError, Status, first_pilots, run_study
from ccm_torch.core.linalg import abs2, squared_norm
from ccm_torch.nr import catalogue
from ccm_torch.nr.handset import Handset
from ccm_torch.nr.panel import Panel
from ccm_torch.nr.sectors import best_sector
from tests.margins import assert_mean
from tests.support import (
    CPU,
    ROOT,
    few_paths,
    halved,
    play,
    precision,
    rayleigh,
    record,
    start,
    study,
    summary,
    walking,
)

pytestmark = pytest.mark.usefixtures("no_plots")

SMALL = ["--channels", "rayleigh", "--panel", "4x1", "--ports", 4, "--rounds", 2, "--workers", 1]


def test_a_station_loaded_with_other_pilots_keeps_its_estimate():
    channel = few_paths(12, rows=2)
    user = Handset(Panel(2, 2), CPU, max_rank=1, mode=1, snr=1e5, table=2, offset_db=4)
    station = BaseStation(
        "posterior", best_sector(channel, first_pilots()), cqi_table=2, ue_antennas=2
    )
    for _ in range(14):
        station.update(*user.report((channel @ station.pilot)[:, None])[:2])
    station.save("station.npz")
    loaded = BaseStation.load("station.npz", method="posterior+baseline")
    assert (squared_norm(station.pilot) < 4).all()
    assert torch.equal(loaded.estimate.covariance, station.estimate.covariance)
    assert_mean(precision(channel, loaded.estimate), typically=0.97, above=0.89)


@pytest.mark.parametrize("name", ["steered", "steered_baseline"])
def test_the_powers_that_format_2_left_out_are_found_again(name):
    path = ROOT / f"tests/data/format_2_{name}.npz"
    BaseStation.load(path, method="cqi-only").save("again.npz")
    sent = np.load(ROOT / "tests/data/format_2_sent_powers.npz")[name]
    assert sent.min() < 0.1
    np.testing.assert_allclose(np.load("again.npz")["powers"], sent, rtol=1e-5)


def test_a_user_without_a_history_is_tracked_as_with_none():
    track = walking(4, 9)
    rows = track.flatten(1, 2)
    np.save("past.npy", (rows.mH @ rows * torch.tensor([1, 0, 1, 1])[:, None, None]).numpy())
    with pytest.warns(UserWarning, match="1 of 4 histories are all zero"):
        sweep = {"history": [None, "past.npy"]}
        alone, mixed = study(
            track, "trial,round,ue,antenna", methods="tracker", sweep=sweep
        ).values()
    same = np.isclose(alone["beam_precision"], mixed["beam_precision"], atol=1e-9).all(1)
    assert same.tolist() == [False, True, False, False]


def test_a_history_gets_the_same_warnings_everywhere(ccm):
    order = np.arange(32).reshape(2, 8, 2).transpose(1, 2, 0).ravel()
    channel = few_paths(40, rows=2)
    past = (channel.mH @ channel).numpy()[:, order][:, :, order]
    np.save("past.npy", past)
    np.savez("log.npz", **record("baseline", channel, 1))
    cause = "look like"
    assert cause in ccm("estimate", "log.npz", "--history", "past.npy", "--out", "c.npz")[2]
    with pytest.warns(UserWarning, match=cause):
        study(channel, methods="uplink", history="past.npy", rounds=1)
    with pytest.warns(UserWarning, match=cause):
        BaseStation("posterior", first_pilots()[3], users=40, historical_covariance=past)


def test_an_uplink_history_for_a_file_asks_for_the_downlinks_carrier():
    def ray(ratio):
        return np.tile(np.exp(0.7j * math.pi * ratio * np.arange(8)).repeat(2), 2)

    np.save("past.npy", np.outer(ray(0.85).conj(), ray(0.85))[None])
    one_polarisation = ray(1) * (np.arange(32) < 16)
    settings = {"methods": "uplink", "history": "past.npy", "rounds": 1}
    both = np.stack([one_polarisation, one_polarisation[::-1].conj()])[None]
    with pytest.raises(InputError, match="--carrier-ghz"):
        study(both, history_carrier_ghz=1.819, **settings)
    with pytest.warns(UserWarning, match=r"1\.275 GHz is assumed"):
        study(both, history_carrier_ghz=1.085, **settings)
    found = study(both, history_carrier_ghz=1.819, carrier_ghz=2.14, **settings)["uplink"]
    assert found["beam_precision"][0, 0] > 0.97


@pytest.mark.parametrize("ports", [8, 16])
def test_the_joint_pilot_gives_each_user_its_port_even_when_the_ports_span_the_panel(ports):
    cells = {"panel": "4x2", "cell_users": 4, "shared_pilots": True}
    loop, user = start("posterior", rayleigh(48, 1, 16), ports, **cells)
    beams = play(loop, user, 3)[-1].beam
    seen = abs2(beams[:, None].conj() @ loop.pilot).view(-1, 4, ports)
    assert_mean(seen.diagonal(dim1=1, dim2=2) / seen.sum(2), typically=0.99, above=0.9)


def cell(method="posterior", **settings):
    return BaseStation(method, first_pilots()[3], cell_users=4, shared_pilots=True, **settings)


class Marked:
    """User k's pilot is the ports from k on."""

    def __init__(self, context):
        pass

    def next_pilot(self, estimate, report):
        return torch.stack([torch.eye(32)[:, user : user + 8] for user in range(4)])


@pytest.mark.parametrize(
    ("received", "served"), [([1, 1, 1, 1], [1, 2, 3, 0, 1]), ([1, 0, 1, 1], [2, 2, 3, 0, 2])]
)
def test_each_user_has_its_turn_unless_it_was_never_heard(received, served, monkeypatch):
    monkeypatch.setattr("ccm_torch.methods.baseline.UnbiasedBases", Marked)
    station, turns = cell("baseline", shared_design="turns"), []
    for _ in served:
        station.update([1, 2, 3, 4], [0.1] * 4, received)
        turns.append(int(station.pilot[0, :, 0].abs().argmax()))
    assert turns == served


@pytest.mark.parametrize("design", ["turns", "joint"])
@pytest.mark.parametrize("kind", ["rzf", "slnr"])
@pytest.mark.parametrize("method", ["posterior", "tracker"])
def test_a_user_never_heard_fails_nobody_and_gets_no_power(design, kind, method):
    station = cell(method, shared_design=design)
    estimate = station.update([1, 90, 130, 200], [0.1] * 4, received=[1, 0, 1, 1])
    assert estimate.status.tolist() == [0, Status.NO_REPORT, 0, 0]
    assert station.precoder(kind=kind).norm(dim=0).tolist() == pytest.approx([1, 0, 1, 1])


def test_a_folder_is_extended_to_larger_cells(ccm):
    command = ["run", *SMALL, "--methods", "perfect", "--trials", 48, "--out", "r"]
    for sizes in ("1", "1,4", "1,4,3"):
        assert ccm(*command, "--sweep", f"cell_users={sizes}")[0] == 0
    assert ccm(*command, "--sweep", "cell_users=1,4,3", "--out", "fresh")[0] == 0
    assert summary("r") == summary("fresh")


@pytest.mark.parametrize("lines", ["cell_users = 4\nrounds = 2", "[sweep]\nrounds = [2, 3]"])
@pytest.mark.usefixtures("short_chains")
def test_a_fit_takes_cells_and_a_sweep_over_rounds(ccm, tmp_path, lines):
    (tmp_path / "s.toml").write_text(f'channels = "rayleigh"\ntrials = 44\npanel = "4x1"\n{lines}')
    status, printed, errors = ccm("fit", "s.toml", "--no-search", "--workers", 1, "--out", "o.toml")
    assert (status, errors) == (0, "") and "nan" not in printed


def test_the_centre_keeps_its_curve_in_a_sweep_over_the_history_that_sets_its_b():
    channel = few_paths(2)
    np.save("past.npy", (channel.mH @ channel).numpy())
    settings = {"methods": "cutting-plane", "rounds": 1, "sweep": {"history": [None, "past.npy"]}}
    assert len(study(channel, normalisation="historical", **settings)) == 2
    with pytest.warns(UserWarning, match="--history has no effect"):
        assert len(study(channel, **settings)) == 1


@pytest.mark.parametrize(
    ("idle", "cure"),
    [
        ({"shared_design": "turns"}, {"cell_users": 2, "shared_pilots": True}),
        ({"precoder": "slnr"}, {"cell_users": 2}),
        ({"cqi_offset_db": 1}, {"cqi_table": 2}),
        ({"data_snr_db": 5}, {"max_rank": 2}),
        ({"chains": 4}, {"methods": "baseline,posterior"}),
        ({"rotation": "random"}, {"methods": "baseline+cutting-plane"}),
        ({"type2_beams": 2}, {"methods": "baseline,type2"}),
        ({"ceq_db": 5, "methods": "type1"}, {"methods": "type1,baseline"}),
    ],
)
def test_a_setting_that_can_have_no_effect_is_named(idle, cure):
    settings = {
        "channels": "rayleigh",
        "methods": "baseline",
        "trials": 2,
        "rounds": 1,
        "workers": 1,
    }
    flag = "--" + next(iter(idle)).replace("_", "-")
    with pytest.warns(UserWarning, match=f"{flag} has no effect"):
        run_study(**settings | idle)
    with warnings.catch_warnings(action="error"):
        run_study(**settings | idle | cure)


def test_stations_and_logs_name_an_idle_setting_too(ccm):
    with pytest.warns(UserWarning, match="trace_bound has no effect"):
        BaseStation("posterior", first_pilots()[3], trace_bound=2)
    np.savez("log.npz", **record("baseline", few_paths(1), 2))
    errors = ccm("estimate", "log.npz", "--known-trace", "--out", "c.npz")[2]
    assert "--known-trace has no effect" in errors


@pytest.mark.quality
@pytest.mark.parametrize("rank", [["--ue-antennas", 2], []], ids=["known rank", "unknown rank"])
def test_a_log_of_the_papers_pilots_is_flagged_only_if_it_is_wrong(ccm, rank, request):
    log, flagged = record("cutting-plane", halved(few_paths(32, rows=2)), 25, ports=4), []
    for shift in (0, 1):
        reports = {name: log[name][:, :24] for name in ("pmi", "cqi")}
        np.savez("log.npz", Q=log["Q"][:, shift:][:, :24], **reports)
        errors = ccm("estimate", "log.npz", "--report-delay", 0, *rank, "--out", "c.npz")[2]
        flagged.append(np.load("c.npz")["status_by_round"][:, 20:] == Status.MOVED)
        assert errors or not flagged[-1][:, -1].any()
    assert_mean(flagged[1], typically=1, above=0.65)
    request.applymarker(pytest.mark.xfail(not rank, reason="over half of the correct are flagged"))
    assert_mean(flagged[0].any(1), typically=0.17, below=0.65)


def test_a_shared_pilot_backs_off_for_the_user_who_needs_it_most():
    def power(indices):
        station = BaseStation(
            "baseline", first_pilots()[3], cqi_table=2, cell_users=len(indices), shared_pilots=True
        )
        station.update([5] * len(indices), indices)
        return squared_norm(station.pilot)

    assert power([15]) < 0.5 * power([6])
    torch.testing.assert_close(power([6, 15]), power([15]).expand(2))


def test_a_skipped_report_has_its_ports_mixed_and_a_lost_one_does_not():
    first = first_pilots()[3]
    station = BaseStation("cutting-plane", first, users=2)
    with pytest.warns(UserWarning, match="skipped"):
        station.update([5, None], [0.3, None], ri=[2, 1])
    mixed, kept = station.pilot
    torch.testing.assert_close(kept, first)
    torch.testing.assert_close(mixed @ mixed.mH, first @ first.mH)
    assert squared_norm(mixed - first) > 4


@pytest.mark.parametrize("ue_antennas", [2, 3])
def test_b_follows_the_supplements_formula(ue_antennas):
    """Under a white history every unit beam has the precision α = 1, so b = N_U η / ‖Qv‖²."""
    known = {"ue_antennas": ue_antennas, "historical_covariance": torch.eye(32)}
    station = BaseStation("cutting-plane", 2 * first_pilots()[3], **known)
    station.update(5, 0.3)
    assert station._loop.estimate.trace_bound.item() == pytest.approx(ue_antennas * 0.3 / 4)


@contextmanager
def nothing_idle():
    """Other warnings pass, since two channels now and then look like those of another array."""
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*no effect")
        yield


class HistoryPilots:
    SETTINGS = None  # only our own classes give that name a meaning

    def __init__(self, context):
        self.pilot = context.historical_covariance @ context.first_pilot

    def next_pilot(self, estimate, report):
        return self.pilot


def test_a_users_design_gets_the_history_whatever_its_estimator():
    channel, method = few_paths(2), f"baseline+{__name__}:HistoryPilots"
    np.save("past.npy", (channel.mH @ channel).numpy())
    with nothing_idle():
        (found,) = study(channel, methods=method, history="past.npy", rounds=20).values()
    assert (found["beam_precision"][:, -1] > 0.99).all()


def test_a_setting_that_acts_outside_the_method_is_not_called_idle():
    with nothing_idle():
        study(few_paths(2), rounds=1, normalisation="frobenius", cqi_step_db=3, methods="baseline")


def test_a_stop_without_a_bound_is_named():
    with pytest.warns(UserWarning, match="--stop-at needs a method that bounds"):
        study(few_paths(2), methods="baseline", rounds=1, stop_at=0.9)


@pytest.mark.parametrize("present", [[0, 0], [1, 0]])
def test_an_absent_history_in_a_file_leaves_b_as_without_a_file(present):
    channel = few_paths(2)
    np.save("past.npy", (channel.mH @ channel).numpy() * np.reshape(present, (2, 1, 1)))
    settings = {"methods": "cutting-plane", "normalisation": "historical", "rounds": 2}
    with pytest.warns(UserWarning, match="histories are all zero"):
        alone, mixed = study(channel, sweep={"history": [None, "past.npy"]}, **settings).values()
    assert np.isclose(alone["nmse"], mixed["nmse"]).all(1).tolist() == [not present[0], True]


def test_a_user_never_heard_does_not_hold_a_shared_pilots_power_down():
    station = BaseStation(
        "baseline", first_pilots()[3], cqi_table=2, cell_users=2, shared_pilots=True
    )
    station.update([5, None], [15, None])
    assert squared_norm(station.pilot)[0] < 1
    station.update([5, None], [1, None])
    assert squared_norm(station.pilot)[0] == pytest.approx(8)


def test_uplink_does_not_serve_a_user_without_a_history():
    channel = few_paths(2)
    np.save("past.npy", (channel.mH @ channel).numpy() * np.reshape([1, 0], (2, 1, 1)))
    with pytest.warns(UserWarning, match="all zero"):
        found = study(channel, methods="uplink", history="past.npy", cell_users=2, rounds=1)
    np.testing.assert_allclose(found["uplink"]["user_rate"][:, 0], [math.log2(1 + 100 / 2), 0])


def test_format_2_says_when_only_a_users_class_knows_the_powers():
    with np.load(ROOT / "tests/data/format_2_steered_baseline.npz") as saved:
        header = str(saved["header"]).replace('"baseline"', '"mine:Own"')
        np.savez("own.npz", **dict(saved) | {"header": header})
    with pytest.warns(UserWarning, match="lacks the pilots' powers"):
        BaseStation.load("own.npz", method="baseline")


def test_a_built_in_method_leaves_cached_codebooks_fit_for_gradients():
    catalogue._tables.cache_clear()
    station = BaseStation("posterior", first_pilots()[3])
    station.update(310, 0.4, ri=2)
    weight = torch.ones((), requires_grad=True)
    (weight * station._loop.context.catalogue.precoders).abs().sum().backward()
    assert weight.grad > 0
