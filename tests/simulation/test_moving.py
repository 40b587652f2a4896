import numpy as np
import pytest

from ccm_torch import InputError, run_study, type1_codebook
from ccm_torch.simulation import truth
from tests.support import study, walking

MOVING = "trial,round,ue,antenna"


def test_a_benchmark_holds_its_beam_and_is_scored_on_the_next_round():
    track = walking(3, 8).numpy()
    np.save("h.npy", track)
    results = run_study(channels="h.npy", axes=MOVING, methods="type1,type2", benchmark_every=3)
    codebook, rows = type1_codebook(8, 2).numpy(), track[:, :, 0]
    beams = codebook.T[np.abs(rows[:, [0, 0, 0, 3, 3, 3, 6]] @ codebook).argmax(2)]
    expected = np.abs((rows[:, 1:] * beams).sum(2)) ** 2 / np.linalg.norm(rows[:, 1:], axis=2) ** 2
    np.testing.assert_allclose(results.trials["type1"]["beam_precision"], expected)
    assert [row["feedback_bits"] for row in results.summary[7:]] == [70] * 3 + [140] * 3 + [210]


def test_a_method_is_scored_on_the_round_after_its_last_report():
    track = walking(3, 5, turn=1.0).numpy()
    found = study(track, MOVING, methods="baseline", save_estimates=True)["baseline"]
    beams, rows = np.linalg.eigh(found["C"])[1][..., -1], track[:, -1, 0]
    expected = np.abs((rows * beams).sum(1)) ** 2 / np.linalg.norm(rows, axis=1) ** 2
    np.testing.assert_allclose(found["beam_precision"][:, -1], expected)


def test_a_file_needs_one_snapshot_more_than_rounds():
    with pytest.raises(InputError, match=r"8 snapshots .* give 7"):
        study(walking(3, 8), MOVING, rounds=8)


def test_a_track_too_long_to_hold_gives_the_same_results(monkeypatch):
    settings = {"channels": "rayleigh", "report_period_ms": 5, "methods": "type2", "trials": 3}
    held = run_study(**settings).trials
    monkeypatch.setattr(truth, "KEPT_BYTES", 0)
    np.testing.assert_equal(run_study(**settings).trials, held)


def test_a_speed_without_a_period_is_warned_of():
    with pytest.warns(UserWarning, match="--report-period-ms"):
        run_study(methods="type1", trials=1, rounds=1, speed_kmh=3)
