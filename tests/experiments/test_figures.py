import csv
import shlex
from pathlib import Path

import numpy as np
import pytest

from ccm_torch import run_study
from ccm_torch.experiments import all as all_figures
from ccm_torch.experiments import cell, changes, compare, mobility, subbands, tables, wrong_logs
from ccm_torch.experiments.origin import origin
from ccm_torch.studies import curves
from ccm_torch.studies.curves import plan_curves
from ccm_torch.studies.study_file import load_settings
from tests.support import ROOT, rayleigh, summary

QUICK = ["--trials", "2", "--rounds", "2", "--workers", "1"]


def rows(path):
    with Path(path).open(encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def test_all_figures_run_and_compute_no_curve_twice(monkeypatch):
    computed, simulate = [], curves.simulate

    def counting(scenario, *task):
        settings = {k: v for k, v in vars(scenario.settings).items() if k != "methods"}
        computed.append(repr((scenario.method, settings)))
        return simulate(scenario, *task)

    monkeypatch.setattr(curves, "simulate", counting)
    assert all_figures.main(QUICK) == 0
    assert len(computed) == len(set(computed))
    assert all(Path(f"results/{name}/{name}.png").exists() for name in all_figures.FIGURES)
    (row, *_), claims = (rows(f"results/{name}.csv") for name in ("fig2/fig2", "claims"))
    assert row["command"] == "python -m ccm_torch.experiments.fig2 --trials 2 --rounds 2"
    ours, theirs = (float(one["rmse_db"]) for one in summary("results/fig2")[::2])
    assert float(claims[0]["rmse_db"]) == pytest.approx(ours - theirs, abs=1e-5)
    assert summary("results/fig7")[:2] == summary("results/fig2")[:2]


def test_the_comparison_has_every_method():
    assert compare.FIGURE.main(QUICK) == 0
    assert len({row["method"] for row in summary("results/compare")}) == 10


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("experiments/studies/*.toml")), ids=lambda p: p.stem
)
def test_the_example_studies_are_valid(path):
    assert len(plan_curves(load_settings(path, {})[0])[0]) > 1


def test_the_mobility_experiment_compares_at_equal_bits(capsys):
    assert mobility.SUITE.main([*QUICK, "--channels", "rayleigh", "--sweep", "speed_kmh=0,30"]) == 0
    bits = {
        (row["study"], row["method"]): row["feedback_bits"] for row in summary("results/mobility")
    }
    assert bits["every_round", "type2[speed_kmh=0]"] == "140"
    assert bits["equal_bits", "type2[speed_kmh=0]"] == "70"
    assert "ahead of the tracker at 0" in capsys.readouterr().out
    assert Path("results/mobility/mobility_speed.png").exists()


def test_the_cell_experiment_says_where_ours_loses(capsys):
    assert cell.SUITE.main([*QUICK, "--channels", "rayleigh", "--sweep", "cell_users=1,2"]) == 0
    assert "posterior, shared pilots, loses to type2" in capsys.readouterr().out
    assert len(list(Path("results/cell").glob("*.png"))) == 4


def test_the_subband_experiment_counts_the_bits_of_both_sides(capsys):
    flags = ["--trials", "4", "--rounds", "2", "--workers", "1", "--subbands", "4"]
    assert subbands.SUITE.main([*flags, "--channels", "cdl-c", "--panel", "8x2"]) == 0
    assert "etype2 4 has" in capsys.readouterr().out
    assert Path("results/subbands/subbands_walking_bits.png").exists()


def test_each_row_of_the_tables_is_what_its_command_gives(ccm):
    assert tables.main(["--trials", "8", "--rounds", "1", "--workers", "1"]) == 0
    row = next(row for row in rows("results/tables/tables.csv") if row["study"] == "cell")
    assert ccm(*shlex.split(row["command"])[1:], "--workers", 1, "--out", "r")[0] == 0
    assert (row["sum_rate"], row["cells"]) == (summary("r")[0]["sum_rate"], "2")


def test_a_change_is_measured_against_the_same_users_without_it():
    assert changes.main([*QUICK, "--channels", "rayleigh"]) == 0
    with np.load("results/changes/walking_none.npz") as steady:
        for name, factors in (("gain_step", [0, -3, -3]), ("wrong_cqi", [0, -6, 0])):
            ratio = np.load(f"results/changes/walking_{name}.npz")["H"] / steady["H"]
            np.testing.assert_allclose(20 * np.log10(abs(ratio[0, :, 0, 0, 0])), factors, atol=1e-9)
    found = {row["study"]: row for row in rows("results/changes/changes.csv")}
    assert len(found) == 8 and {row["round"] for row in found.values()} == {"2"}


def test_a_correct_log_is_judged_as_it_was_live_and_a_shuffled_one_is_caught(monkeypatch):
    monkeypatch.setattr(wrong_logs, "STUDIES", {"exact": {}})
    assert wrong_logs.main(["--trials", "2", "--workers", "1"]) == 0
    table = rows("results/wrong_logs/wrong_logs.csv")
    found = {row["reports"]: float(row["withdrawn_at_end"]) for row in table}
    assert found["live"] == found["correct"] == 0 and found["shuffled"] == 1


def test_a_tables_command_names_no_folder():
    flags = {"site": "/a/b.toml", "sweep": {"channels": ["/a/c.npz", "uma"]}, "out": "/a"}
    assert origin("ccm run", flags | {"best_sector": False})["command"] == (
        "ccm run --site b.toml --sweep channels=c.npz,uma --no-best-sector"
    )


def test_benchmarks_differ_and_have_bands_that_stay_in_range_and_cells_are_counted():
    channels = rayleigh(4, 1, 32).numpy()
    channels[1] = channels[0]  # two users who cannot be told apart
    np.save("h.npy", channels)
    results = run_study(
        channels="h.npy", methods="type1,perfect", cell_users=2, rounds=2, workers=1
    )
    assert min(row["sum_rate_low"] for row in results.summary) == 0
    figure = results.plot("sum_rate")
    assert figure.get_suptitle().startswith("2 cells") and len(figure.axes[0].patches) == 2
    assert len({line.get_color() for line in figure.axes[0].lines}) == 2
