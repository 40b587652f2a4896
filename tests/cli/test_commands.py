import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from ccm_torch.diagnostics import check, latency, rates, rounds, throughput
from tests.support import rayleigh

pytestmark = pytest.mark.usefixtures("no_plots")


@pytest.mark.parametrize(
    "command", [["ccm_torch"], ["ccm_torch", "run"], ["ccm_torch.experiments.fig2"]]
)
def test_help_imports_no_torch(command):
    python = [sys.executable, "-X", "importtime", "-m"]
    done = subprocess.run([*python, *command, "--help"], capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "usage:" in done.stdout and "argparse" in imported and "torch" not in imported


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--channels missing.mat", "no such file"),
        ("--channels umaa", "did you mean 'uma'"),
        ("--channels h.npy --trials 13", "has 12"),
        ("--channels h.npy --ue-antennas 3", "the file has 2"),
        ("--channels h.npy --panel 4x2", "16 antennas"),
        ("--channels h.npy --carrier-ghz 3.5", "applies only"),
        ("--methods posterier", "did you mean 'posterior'"),
        ("--methods nowhere:Mine", "cannot load"),
        ("--methods baseline,baseline", "two curves"),
        ("--cell-users 3", "does not divide"),
        ("--cell-users 50", "serve at most 32"),
        ("--shared-pilots", "needs cell_users"),
        ("--methods uplink", "needs --history"),
        ("--history h.npy", "holds 12 trials"),
        ("--cqi-table 2 --cqi-step-db 2", "give one of them"),
        ("--max-rank 4 --ports 2", "cannot carry"),
        ("--channels h.npy --report-period-ms 5", "axis 'round'"),
        ("--site h.npy", "not valid TOML"),
        ("--trails 3", "did you mean '--trials'"),
        ("--trials 0", "must be from 1"),
        ("--rounds 1000000", "must be from 1"),
        ("--ceq-db nan", "must be a number"),
        ("--panel 999x999", "past the limit"),
        ("--trials 10000000 --rounds 2000", "past the limit"),
        ("--ports 10", "no codebook"),
        ("--ports 32 --panel 2x2", "do not fit"),
        ("--device cuda:99", "no such device"),
        ("--shard 3/3", "I from 0"),
        ("--sweep ceq=1,2", "did you mean 'ceq_db'"),
        ("--out h.npy/results", "cannot write"),
    ],
)
def test_bad_input_gets_one_line_before_any_work(refused, flags, cause):
    np.save("h.npy", rayleigh(12, 2, 32).numpy())
    assert cause in refused("run", *flags.split())
    assert not Path("results").exists()


@pytest.mark.parametrize(
    ("command", "module", "extra"),
    [
        ("check", "cvxpy", "reference"),
        ("submit", "submitit", "cluster"),
        ("bench --peers", "qics", "bench"),
    ],
)
def test_a_missing_extra_is_named(refused, monkeypatch, command, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    assert f"'{extra}' extra" in refused(*command.split())


def test_check_passes_and_notices_a_wrong_reference(ccm, monkeypatch):
    status, printed, _ = ccm("check", "--device", "cpu")
    assert status == 0 and "bound active" in printed and "bound inactive" in printed
    monkeypatch.setattr("ccm_torch.cli.check.on_device", lambda device: [])  # they have passed
    monkeypatch.setattr(
        check, "REFERENCES", {"conjugate": lambda one: check.cvxpy_centre(one).conj()}
    )
    status, printed, _ = ccm("check", "--device", "cpu")
    assert status == 1 and "FAILED" in printed


def test_bench_writes_consistent_figures(ccm, monkeypatch):
    monkeypatch.setattr(throughput, "CASES", [("baseline", {"ceq_db": 10})])
    monkeypatch.setattr(rates, "CASES", [("type1", {"channels": "rayleigh", "rounds": 2})])
    monkeypatch.setattr(rounds, "EARLY_ROUND", 5)
    monkeypatch.setattr(rounds, "CASES", [])
    monkeypatch.setattr(latency, "ROUNDS", 2)
    monkeypatch.setattr(latency, "USERS", (2,))
    monkeypatch.setattr(rounds, "LAUNCH_ROUNDS", 3)
    monkeypatch.setattr(rounds, "product_rate", lambda places: 50.0)
    monkeypatch.setattr(throughput, "product_rate", lambda places: 50.0)
    assert ccm("bench", "--trials", 2, "--device", "cpu", "--workers", 1, "--out", "b.json")[0] == 0
    figures = json.loads(Path("b.json").read_text())
    row = figures["studies"][0]
    assert row["gflop_equivalents_per_trial"] == pytest.approx(row["seconds"] * 25, rel=0.01)
    assert row["flags"] == "--ceq-db 10"
    drawn, computed = (figures["rates"][0][f"{verb}_per_second"] for verb in ("drawn", "computed"))
    assert figures["rates"][0]["limit"] == ("drawing" if drawn < computed else "computing")
    assert figures["hardware"]["device"] == "cpu"
    assert figures["launches"][0]["most_waits"] == 2
    assert [row["method"] for row in figures["latency"]] == ["posterior", "tracker"]
    assert all(0 < row["median_ms"] <= row["longest_ms"] for row in figures["latency"])
    tracker, by_subband = figures["tracker"]
    assert tracker["subbands"] is None and by_subband["subbands"] == 13
    cost = tracker["gflop_equivalents_per_user_and_round"]
    assert cost == pytest.approx(tracker["ms_per_user_and_round"] / 20, rel=0.01)
