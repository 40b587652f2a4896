from pathlib import Path

import numpy as np
import pytest
import scipy.io

from ccm_torch import type1_codebook
from ccm_torch.core.linalg import abs2, polar_factor
from ccm_torch.solver.reference import Instance, cvxpy_centre
from ccm_torch.station.log_readings import Verdict
from tests.support import few_paths, rayleigh, record


def test_a_log_is_taken_as_it_stands_in_the_units_of_b(ccm):
    log = {
        name: array[0] for name, array in record("cqi-only", rayleigh(1, 2, 6), 3, ports=4).items()
    }
    np.savez("log.npz", **log | {"cqi": 1e-6 * log["cqi"]})
    flags = ["--method", "cutting-plane", "--trace-bound", 1e-6, "--out", "c.mat"]
    assert ccm("estimate", "log.npz", *flags)[0] == 0
    found, exact = (
        scipy.io.loadmat("c.mat"),
        cvxpy_centre(Instance(*log.values(), type1_codebook(2, 1).numpy())),
    )
    assert np.linalg.norm(1e6 * found["C"] - exact) < 1e-4 * np.linalg.norm(exact)
    assert found["status"] == 0 and found["beam"].size == 6


@pytest.mark.parametrize("method", ["posterior", "cutting-plane-random"])
def test_a_wrong_pmi_base_is_noticed_and_the_right_one_is_not(ccm, method):
    log = record(method, few_paths(6, seed=3), 20)
    # A PMI of 255 would give the base away.
    log = {name: array[(log["pmi"] < 255).all(1)] for name, array in log.items()}
    np.savez("log.npz", **log | {"pmi": log["pmi"] + 1})
    command = ["estimate", "log.npz", "--method", "baseline", "--out", "c.npz"]
    assert "better with --pmi-base 1" in ccm(*command)[2]
    if method == "posterior":  # the same two fits, compared the other way round
        assert "better with --pmi-base" not in ccm(*command, "--pmi-base", 1)[2]


@pytest.mark.parametrize(
    ("score", "refuted", "fits"), [(0, 0, True), (0, 2, False), (50, 1, True), (50, 2, False)]
)
def test_another_pmi_base_is_advised_only_if_it_fits(ccm, monkeypatch, score, refuted, fits):
    verdicts = iter([Verdict(-50.0, 2, 2), Verdict(score, refuted, 2)])
    monkeypatch.setattr(Verdict, "on", lambda *_: next(verdicts))
    log = record("baseline", few_paths(2), 3)
    np.savez("log.npz", **log | {"pmi": log["pmi"].clip(1, 255)})
    errors = ccm("estimate", "log.npz", "--method", "baseline", "--out", "c.npz")[2]
    assert ("better with --pmi-base" in errors) == fits


def test_the_delay_of_a_user_who_moves_is_taken_though_no_fixed_channel_fits(ccm, monkeypatch):
    def verdict(recording, _):
        return Verdict(22.0 if recording.settings.delay == 2 else -50.0, 1, 1)

    monkeypatch.setattr(Verdict, "on", verdict)
    np.savez("log.npz", **record("baseline", few_paths(1), 8))
    _, printed, errors = ccm("estimate", "log.npz", "--method", "baseline", "--out", "c.npz")
    assert "read with --report-delay 2" in printed + errors


def test_results_come_back_in_the_logs_antenna_order(ccm):
    log = record("baseline", few_paths(1), 3)
    order = np.arange(32).reshape(2, 8, 2).transpose(1, 2, 0).ravel()
    for name, pilots in (("vhp", log["Q"]), ("pvh", log["Q"][:, :, order])):
        np.savez("log.npz", **log | {"Q": pilots})
        ccm("estimate", "log.npz", "--antenna-order", name, "--out", f"{name}.npz")
    np.testing.assert_allclose(
        np.load("pvh.npz")["C"], np.load("vhp.npz")["C"][:, order][:, :, order]
    )


def test_the_log_is_never_overwritten(refused):
    np.savez("log.npz", **record("baseline", few_paths(1), 2))
    before = Path("log.npz").read_bytes()
    assert "overwrite" in refused("estimate", "log.npz", "--out", "./log.npz")
    assert Path("log.npz").read_bytes() == before


def test_a_trace_bound_far_above_the_reports_is_refused(refused):
    log = record("baseline", few_paths(1), 2)
    np.savez("log.npz", **log | {"cqi": 1e-9 * log["cqi"]})
    assert "--trace-bound" in refused(
        "estimate", "log.npz", "--method", "cqi-only", "--out", "c.npz"
    )


def test_the_exit_status_is_1_when_every_trial_failed(ccm, monkeypatch):
    np.savez("log.npz", **record("baseline", few_paths(2), 2))
    monkeypatch.setattr("ccm_torch.solver.attempts.TOLERANCE", 0)
    monkeypatch.setattr("ccm_torch.solver.centre.COLD_STEPS", 1)
    monkeypatch.setattr("ccm_torch.solver.centre.WARM_STEPS", 1)
    status, printed, _ = ccm("estimate", "log.npz", "--method", "cutting-plane", "--out", "c.npz")
    assert status == 1 and "2 failed" in printed


@pytest.mark.parametrize("seed", range(3))
def test_a_short_correct_log_gets_no_advice_on_its_base(ccm, seed):
    channel, pilots = rayleigh(2, 2, 32, seed), polar_factor(rayleigh(6, 32, 8, seed))
    cqi, pmi = abs2(channel[:, None] @ pilots @ type1_codebook(2, 2)).sum(2).max(-1)
    np.savez("log.npz", Q=pilots, pmi=pmi, cqi=cqi)
    assert ccm("estimate", "log.npz", "--out", "c.npz")[2] == ""
