from pathlib import Path

import numpy as np
import pytest
import torch

from ccm_torch import BaseStation, InputError, Status, first_pilots, run_study, type1_codebook
from ccm_torch.channels.sources import FileSource
from ccm_torch.core.linalg import abs2
from ccm_torch.files.channels.reader import read_channel_file
from ccm_torch.nr.panel import Panel
from ccm_torch.nr.sectors import best_sector
from ccm_torch.simulation.truth import Track
from tests.support import CPU, ROOT, few_paths, rayleigh

CHANNEL, CODEBOOK, PILOT = few_paths(3), type1_codebook(2, 2), first_pilots()[3]
ESTIMATORS = ["posterior", "cutting-plane", "baseline"]


def report(station, channel=CHANNEL):
    cqi, pmi = abs2(channel @ torch.as_tensor(station.pilot) @ CODEBOOK).sum(-2).max(-1)
    return pmi, cqi


@pytest.mark.parametrize("method", ESTIMATORS)
def test_driving_by_hand_gives_the_engines_estimates(method):
    np.save("h.npy", few_paths(3, rows=2).numpy())
    engine = run_study(channels="h.npy", methods=method, rounds=10, save_estimates=True, seed=5)
    source = FileSource(torch.from_numpy(read_channel_file(Path("h.npy"), Panel(8, 2)).factors))
    channel = next(iter(Track(source, range(3), 1, CPU)))[0].channel
    station = BaseStation(method, best_sector(channel, first_pilots()), ue_antennas=2, seed=5)
    for _ in range(10):
        estimate = station.update(*report(station, channel))
    np.testing.assert_allclose(estimate.covariance, engine.trials[method]["C"], atol=1e-12)


@pytest.mark.parametrize("convert", [np.asarray, torch.as_tensor])
def test_results_take_the_form_of_the_first_pilot(convert):
    one, many = (BaseStation(first_pilot=convert(PILOT), users=users) for users in (None, 3))
    single, batch = one.update(5, 0.3), many.update([5, 6, 7], convert([0.3, 0.2, 0.1]))
    assert one.pilot.shape == (32, 8) and many.pilot.shape == (3, 32, 8)
    assert single.beams(2).shape == (32, 2) and batch.covariance.shape == (3, 32, 32)
    assert type(single.beam) is type(many.pilot) is type(convert(PILOT))
    assert single.status == Status.SOLVED and 0 <= single.precision_bound < 1


@pytest.mark.parametrize("method", ESTIMATORS)
def test_a_missing_report_keeps_that_users_estimate_and_pilot(method):
    station = BaseStation(method, PILOT, users=3, ue_antennas=1)
    before = station.update(*report(station), received=[False, True, True])
    assert before.status[0] == Status.NO_REPORT and not before.covariance[0].any()
    pilots, (pmi, cqi) = station.pilot, (part.tolist() for part in report(station))
    after = station.update([pmi[0], None, pmi[2]], [cqi[0], None, cqi[2]])
    assert after.status.tolist() == [0, Status.NO_REPORT, 0]
    assert torch.equal(after.covariance[1], before.covariance[1])
    assert torch.equal(station.pilot[1], pilots[1]) and not torch.equal(station.pilot[2], pilots[2])
    assert (station.update(*report(station)).status == Status.SOLVED).all()


@pytest.mark.parametrize("rounds", [0, 4])
@pytest.mark.parametrize("method", [*ESTIMATORS, "tracker"])
def test_a_restored_station_goes_on_exactly_as_the_original(method, rounds, monkeypatch):
    station = BaseStation(method, PILOT.numpy(), users=3, seed=2, historical_covariance=np.eye(32))
    for done in range(rounds):
        station.update(*report(station), received=np.arange(3) != done)
    station.save("state.npz")
    with monkeypatch.context() as patch:
        patch.delattr(BaseStation, "_step")  # nothing is replayed
        restored = BaseStation.load("state.npz")
    for _ in range(2):
        expected, found = (each.update(*report(each)) for each in (station, restored))
        np.testing.assert_array_equal(found.covariance, expected.covariance)
    assert restored.rounds == rounds + 2


def test_a_state_of_format_1_opens():
    station = BaseStation.load(ROOT / "tests/data/format_1_station.npz")
    assert station.rounds == 3 and station.pilot.shape == (2, 8, 4)
    assert station.estimate.status.tolist() == [Status.SOLVED, Status.NO_REPORT]


def test_a_saved_state_imports_nothing_by_itself():
    method = "ccm_torch.methods.baseline:BeamAverage"
    BaseStation(method, PILOT).save("state.npz")
    with pytest.raises(InputError, match="pass that as `method`"):
        BaseStation.load("state.npz")
    assert BaseStation.load("state.npz", method=method).rounds == 0
    Path("state.npz").write_bytes(Path("state.npz").read_bytes()[:-30])
    with pytest.raises(InputError, match="damaged"):
        BaseStation.load("state.npz")


@pytest.mark.parametrize(
    ("pmi", "cqi", "cause"),
    [
        ([1, 256], [1, 1], "user 1: the PMI is out of range"),
        ([1.5, 2], [1, 1], "user 0: the PMI"),
        ([1, 2], [1, np.nan], "user 1: the CQI"),
        ([1, 2], [-3, 1], "user 0: the CQI"),
        ([1, None], [1, 1], "user 1: a report needs both"),
        ([1, 2, 3], [1, 1], "each of 2 users"),
        ("12", [1, 1], "numbers"),
    ],
)
def test_a_bad_report_changes_nothing(pmi, cqi, cause):
    station = BaseStation("baseline", PILOT, users=2)
    with pytest.raises(InputError, match=cause):
        station.update(pmi, cqi)
    assert station.rounds == 0 and station.estimate is None


def test_a_user_far_under_the_trace_bound_fails_alone_and_with_a_warning():
    station = BaseStation("cutting-plane", PILOT, users=2)
    with pytest.warns(RuntimeWarning, match="trace_bound"):
        assert station.update([1, 1], [0.3, 1e-9]).status.tolist() == [0, Status.FAILED]


def test_a_state_of_format_2_opens_and_goes_on():
    station = BaseStation.load(ROOT / "tests/data/format_2_station.npz")
    assert station.rounds == 3 and station.estimate.long_term_covariance.shape == (2, 8, 8)
    assert station.update([1, 2], [7, 15]).status.tolist() == [Status.SOLVED] * 2


@pytest.mark.parametrize("version", [2, 3])
def test_a_saved_centre_of_noisy_reports_goes_on_relaxed(version):
    station = BaseStation.load(ROOT / f"tests/data/format_{version}_noisy_centre.npz")
    before = station.estimate.covariance
    assert station.rounds == 4
    beams = station.pilot @ type1_codebook(2, 1).numpy()
    gains = (beams.conj() * (before @ beams)).real.sum(1)
    after = station.update(gains.argmax(1), gains.max(1))
    assert after.status.tolist() == [Status.RELAXED] * 2 and (after.kkt_residual < 1e-6).all()


def test_a_centre_that_format_2_called_collapsed_too_early_learns_on(recorded_seeds):
    station = BaseStation.load(ROOT / "tests/data/format_2_early_collapse.npz")
    channel, estimate = rayleigh(4, 4, 4), station.estimate
    assert estimate.status[1] == Status.COLLAPSED
    assert (estimate.covariance - channel.mH @ channel)[1].norm() > 0.1
    for _ in range(10):
        cqi, pmi = abs2(channel @ station.pilot @ type1_codebook(2, 1)).sum(1).max(1)
        estimate = station.update(pmi, cqi)
    assert (estimate.status == Status.COLLAPSED).all()
    assert (estimate.covariance - channel.mH @ channel).norm() < 1e-4


@pytest.mark.parametrize("version", [2, 3])
def test_a_saved_posterior_still_weighs_its_reports_of_rank_2(version):
    path = ROOT / f"tests/data/format_{version}_rank_2.npz"
    BaseStation.load(path).save("state.npz")
    saved, replayed = np.load(path), np.load("state.npz")
    heard, ranks = saved["received"], saved["ri"].clip(1)  # 0 where none was given

    def kept(name):
        return replayed[f"state/estimator.record.{name}"][::3].swapaxes(0, 1)

    assert (heard == kept("received")).all() and 2 in ranks
    assert (ranks == kept("ri"))[heard].all() and (saved["pmi"] == kept("pmi")[..., 0])[heard].all()
    pilots = abs(saved["pilots"][:3])
    norms = np.linalg.norm(pilots, axis=(2, 3), keepdims=True)
    np.testing.assert_allclose(abs(kept("beams")).swapaxes(2, 3), pilots / norms, atol=1e-6)
    # The SINRs rise with the indices, and each gain is its SINR over the power sent.
    sinr, indices = kept("sinr").flatten(), saved["cqi"].flatten()
    assert (np.sign(sinr[:, None] - sinr) == np.sign(indices[:, None] - indices)).all()
    if version == 3:
        sent = saved["powers"][:3] * norms[0, :, 0, 0] ** 2
        np.testing.assert_allclose(np.exp(kept("log_cqi")) * sent, kept("sinr"), rtol=1e-5)


@pytest.mark.parametrize("name", ["tracker", "subband_tracker", "subband_posterior"])
def test_a_state_of_format_3_keeps_its_estimate_and_goes_on(name):
    station = BaseStation.load(ROOT / f"tests/data/format_3_{name}.npz")
    channel = np.load(ROOT / "tests/data/format_3_channels.npy")
    saved = np.load(ROOT / f"tests/data/format_3_{name}.npz")["state/estimate.covariance"]
    assert station.rounds == 20 and np.array_equal(station.estimate.covariance, saved)
    gains = abs(channel @ station.pilot[:, None] @ type1_codebook(2, 1).numpy()) ** 2
    pmi, cqi = gains.sum((1, 2)).argmax(1), gains.sum(2).mean(1).max(1)
    after = station.update(np.tile(pmi[:, None], 2) if "subband" in name else pmi, cqi)
    assert (after.status != Status.FAILED).all()
    assert abs(channel[0, 0, 0] @ after.beam[0]) ** 2 > 0.6  # a random beam has 1/8


@pytest.mark.parametrize("name", ["tracker", "subband_tracker"])
def test_a_tracker_of_format_3_predicts_its_saved_beam_from_its_saved_reports(name):
    station = BaseStation.load(ROOT / f"tests/data/format_3_{name}.npz")
    saved = station.estimate.beam
    pmi = np.zeros((len(saved), 2) if "subband" in name else len(saved), int)
    beam = station.update(pmi, np.ones(len(saved)), np.zeros(len(saved), bool)).beam
    assert 0.7 < abs(saved[0].conj() @ beam[0]) ** 2 < 1 - 1e-9


def test_another_method_replays_the_saved_reports():
    station, total = BaseStation("posterior", PILOT, users=3), 0
    for _ in range(3):
        pmi, cqi = report(station)
        beams = station.pilot @ CODEBOOK.T[pmi][..., None]
        total = total + cqi[:, None, None] * beams @ beams.mH
        station.update(pmi, cqi)
    station.save("state.npz")
    replayed = BaseStation.load("state.npz", method="baseline").estimate
    torch.testing.assert_close(replayed.covariance, total / 3)
    assert replayed.precision_bound is None


def test_a_tracker_station_stays_the_same_size_and_has_no_limit(monkeypatch):
    monkeypatch.setattr("ccm_torch.station.base_station.MAX_ROUNDS", 5)
    station, sizes = BaseStation("tracker", PILOT, users=3, ue_antennas=1), []
    for done in range(1, 31):
        station.update(*report(station))
        if done in (20, 30):
            station.save("state.npz")
            sizes.append(Path("state.npz").stat().st_size)
    restored = BaseStation.load("state.npz")
    assert sizes[0] == sizes[1] and restored.rounds == 30
    assert torch.equal(
        restored.update(*report(station)).beam, station.update(*report(station)).beam
    )
    with pytest.raises(InputError, match="keeps no reports"):
        BaseStation.load("state.npz", method="posterior")


@pytest.mark.parametrize(
    ("panel", "ports", "cause"),
    [("8x4", 16, "sector of a 8x4 panel"), ("4x4", 8, "sector of a 4x4")],
)
def test_a_guessed_panel_is_warned_of(panel, ports, cause, recwarn):
    pilot = first_pilots(panel, ports)[0]
    BaseStation("baseline", pilot, panel=panel)
    assert not recwarn
    with pytest.warns(UserWarning, match=cause):
        BaseStation("baseline", pilot)
    with pytest.warns(UserWarning, match="taken for a dual-polarised 16x2"):
        BaseStation("baseline", rayleigh(1, 64, 8)[0])


def test_stations_and_estimates_print_their_state():
    station = BaseStation("posterior", PILOT, users=3)
    estimate = station.update(*report(station), received=[True, True, False])
    assert "3 users, 8x2 panel, 8 ports, 1 rounds" in repr(station)
    assert "2 solved, 1 no_report, predicted precision" in repr(estimate)
