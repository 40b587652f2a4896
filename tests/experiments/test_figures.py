from pathlib import Path

import pytest

from ccm_torch.experiments import all as all_figures
from ccm_torch.experiments import cell, compare, mobility, subbands
from ccm_torch.studies import curves
from ccm_torch.studies.curves import plan_curves
from ccm_torch.studies.study_file import load_settings
from tests.support import ROOT, summary

QUICK = ["--trials", "2", "--rounds", "2", "--workers", "1"]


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
