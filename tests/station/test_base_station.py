from pathlib import Path

import numpy as np
import pytest
import torch

from ccm_torch import BaseStation, InputError, Status, first_pilots, run_study, type1_codebook
from ccm_torch.core.linalg import abs2
from ccm_torch.files.channel_file import read_channel_file
from ccm_torch.nr.panel import Panel
from ccm_torch.nr.sectors import best_sector
from ccm_torch.simulation.block import Truth
from tests.support import ROOT, few_paths

CHANNEL, CODEBOOK, PILOT = few_paths(3), type1_codebook(2, 2), first_pilots()[3]
ESTIMATORS = ["posterior", "cutting-plane", "baseline"]


def report(station, channel=CHANNEL):
    cqi, pmi = abs2(channel @ torch.as_tensor(station.pilot) @ CODEBOOK).sum(-2).max(-1)
    return pmi, cqi


@pytest.mark.parametrize("method", ESTIMATORS)
def test_driving_by_hand_gives_the_engines_estimates(method):
    np.save("h.npy", few_paths(3, rows=2).numpy())
    engine = run_study(channels="h.npy", methods=method, rounds=10, save_estimates=True, seed=5)
    channel = Truth(torch.from_numpy(read_channel_file(Path("h.npy"), Panel(8, 2)).factors)).channel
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
@pytest.mark.parametrize("method", ESTIMATORS)
def test_a_restored_station_goes_on_exactly_as_the_original(method, rounds):
    station = BaseStation(method, PILOT.numpy(), users=3, seed=2, historical_covariance=np.eye(32))
    for done in range(rounds):
        station.update(*report(station), received=np.arange(3) != done)
    station.save("state.npz")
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
