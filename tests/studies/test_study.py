import importlib
import json
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import scipy.io
import scipy.stats

from ccm_torch import InputError, RunError, run_study
from ccm_torch.execution.manifest import Plot
from ccm_torch.files.containers.arrays import read_arrays
from ccm_torch.reporting.plots import draw
from tests.margins import assert_mean
from tests.support import few_paths, summary

SMALL = {"channels": "rayleigh", "panel": "4x1", "ports": 4, "trials": 5, "rounds": 3, "workers": 1}
OWN_METHODS = """
import torch
from ccm_torch import Estimate

class Flat:
    def __init__(self, context):
        assert not hasattr(context.settings, "channels")
        trials, antennas, _ = context.first_pilot.shape
        self.covariance = torch.eye(antennas).repeat(trials, 1, 1) / antennas
    def update(self, report):
        return Estimate(self.covariance)

class Spoilt(Flat):
    def update(self, report):
        self.covariance[1] = torch.nan
        return Estimate(self.covariance)

class Raises(Flat):
    def update(self, report):
        return 1 / 0
"""


@pytest.fixture
def own_methods(monkeypatch, tmp_path):
    Path("own_methods.py").write_text(OWN_METHODS)
    monkeypatch.syspath_prepend(tmp_path)


def test_the_files_hold_the_metrics_as_defined():
    channel = few_paths(6, rows=2).numpy()
    np.savez("h.npz", H=1e-5 * channel)
    run_study(channels="h.npz", methods="baseline,type1", rounds=3, save_estimates=True, out="r")
    trials, rows = scipy.io.loadmat("r/trials.mat"), summary("r")
    true, estimates = channel.conj().mT @ channel, trials["C_0"]
    errors = np.linalg.norm(true - estimates, axis=(1, 2))
    beams = np.linalg.eigh(estimates)[1][..., -1:]
    gains = (beams.conj().mT @ true @ beams).real.ravel() / np.linalg.eigvalsh(true)[:, -1]
    expected = {
        "rmse_db": 10 * np.log10(errors.mean() / 32),
        "nmse_db": 10 * np.log10(np.mean((errors / np.linalg.norm(true, axis=(1, 2))) ** 2)),
        "beam_precision": gains.mean(),
        "beam_precision_low": scipy.stats.ttest_1samp(gains, 0).confidence_interval().low,
        "feedback_bits": 36,
        "solved": 6,
    }
    assert list(rows[0])[:5] == ["method", "round", "trials", "rmse_db", "beam_precision"]
    assert {name: float(rows[2][name]) for name in expected} == pytest.approx(expected)
    assert rows[3]["rmse_db"] == "" and rows[3]["beam_precision"] == rows[5]["beam_precision"]
    np.testing.assert_allclose(trials["beam_precision"][0, :, -1], gains)
    assert json.loads(Path("r/run.json").read_text())["timings"]["worker_seconds"]["baseline"] > 0
    assert Path("r/rmse.pdf").exists() and Path("r/beam_precision.png").exists()


def test_a_sweep_labels_its_curves_and_a_flag_ends_it():
    Path("s.toml").write_text(
        'methods = ["baseline"]\n[sweep]\nceq-db = [inf, 5]\nue_antennas = [2, 1]'
    )
    results = run_study("s.toml", **SMALL)
    assert list(results.trials) == [
        "baseline",
        "baseline[ue_antennas=1]",
        "baseline[ceq_db=5]",
        "baseline[ceq_db=5 ue_antennas=1]",
    ]
    fixed = run_study("s.toml", ceq_db=5, **SMALL)
    assert list(fixed.trials) == ["baseline", "baseline[ue_antennas=1]"]
    np.testing.assert_equal(fixed.trials["baseline"], results.trials["baseline[ceq_db=5]"])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("rouns = 3", "did you mean 'rounds'"),
        ("rounds = 2.5", "whole number"),
        ("rounds = ", "not valid TOML"),
        ("[sweep]\nseed = 3", "list of values"),
        ("sweep = 3", "a table"),
    ],
)
def test_a_bad_study_file_is_refused(text, cause):
    Path("s.toml").write_text(text, encoding="utf-16")
    with pytest.raises(InputError, match=cause):
        run_study("s.toml")


def test_each_way_to_set_b_gives_its_own_trace():
    sweep = {"normalisation": ["trace", "frobenius", "historical"]}
    settings = SMALL | {
        "rounds": 1,
        "trials": 25,
        "methods": "cutting-plane",
        "save_estimates": True,
    }
    curves = run_study(sweep=sweep, **settings).trials.values()
    unit, frobenius, historical = (np.einsum("tii->t", curve["C"]).real for curve in curves)
    np.testing.assert_allclose(unit, 1, atol=1e-6)
    assert (frobenius > 2**0.5).all() and (frobenius < 2).all()  # N_U ‖C‖_F over tr C
    assert_mean(np.log(historical), typically=0.3, above=-0.7, below=1.4)
    assert len(set(historical.round(6))) > 1


def test_stopping_counts_the_rounds_until_the_bound_reaches_the_target():
    results = run_study(methods="posterior", stop_at=0.9, **SMALL | {"rounds": 14})
    bounds, (row,) = results.trials["posterior"]["precision_bound"], results.stopping
    rounds = [next((t for t, bound in enumerate(trial, 1) if bound >= 0.9), 14) for trial in bounds]
    assert 0 < row["stopped"] == (bounds >= 0.9).any(1).sum()
    assert row["mean_rounds"] == pytest.approx(np.mean(rounds))


def test_a_failed_trial_stays_in_the_mean_and_is_shown(own_methods, ccm):
    flags = ["--channels", "rayleigh", "--trials", 3, "--rounds", 2, "--out", "r"]
    status, _, errors = ccm("run", "--methods", "own_methods:Spoilt", *flags)
    assert status == 0 and "1 trials of own_methods:Spoilt failed" in errors
    assert [(row["trials"], row["failed"]) for row in summary("r")] == [("3", "1")] * 2


def test_an_error_in_a_users_method_names_its_line(own_methods):
    with pytest.raises(RunError, match=r"ZeroDivisionError.*own_methods.py, line 20"):
        run_study(methods="own_methods:Raises", **SMALL)


def test_labels_stay_text(own_methods):
    labels = ["=1+1", r"_$\bad$ [/b]"]
    results = run_study(methods=[f"{label}=own_methods:Flat" for label in labels], out="r", **SMALL)
    assert [row["method"] for row in summary("r")[::3]] == ["'=1+1", labels[1]]
    curves = {label: [row for row in results.summary if row["method"] == label] for label in labels}
    (legend,) = draw(Plot("p", ("rmse_db",)), curves).legends
    assert [text.get_text() for text in legend.get_texts()] == labels
    assert matplotlib.rcParams["font.family"] != ["STIXGeneral"]


def test_results_print_their_last_round_and_give_their_plot():
    results = run_study(methods="baseline,type1", **SMALL)
    assert "baseline: round 3 of 5 trials, rmse_db" in repr(results)
    assert results._repr_png_().startswith(b"\x89PNG")
    assert results.plot("nmse_db").axes[0].get_ylabel() == "NMSE (dB)"


def test_resuming_notices_that_a_users_class_has_changed(own_methods, recwarn):
    settings = SMALL | {"methods": "own_methods:Flat", "out": "r"}
    importlib.import_module("own_methods").__file__ = str(Path("own_methods.py").resolve())
    for _ in range(2):
        run_study(**settings)
    assert not recwarn
    Path("own_methods.py").write_text(OWN_METHODS.replace("/ antennas", "/ 2"))
    for _ in range(2):
        with pytest.warns(UserWarning, match="own_methods:Flat has changed.*--overwrite"):
            run_study(**settings)


def test_a_result_too_large_for_mat_5_is_written_as_7_3(monkeypatch):
    monkeypatch.setattr("ccm_torch.files.containers.arrays.MAT_5_BYTES", 1000)
    results = run_study(methods="baseline", save_estimates=True, out="r", **SMALL)
    assert Path("r/trials.mat").read_bytes().startswith(b"MATLAB 7.3")
    saved = read_arrays(Path("r/trials.mat")).named("C_0")
    np.testing.assert_array_equal(saved, results.trials["baseline"]["C"])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (r'channels = "C:\Users\me\h.npy"', "single quotes"),
        (r'channels = "data\new.npy"', "single quotes"),
        ('channels = ""', "channels is empty"),
    ],
)
def test_a_path_that_toml_spoils_is_explained(text, cause):
    Path("s.toml").write_text(text)
    with pytest.raises(InputError, match=cause):
        run_study("s.toml")


def test_a_models_name_may_have_any_letter_case():
    upper, lower = (
        run_study(methods="type1", **SMALL | {"channels": x}) for x in ("RayLeigh", "rayleigh")
    )
    assert upper.summary == lower.summary
