from pathlib import Path

import pytest

from ccm_torch.experiments import all as all_figures
from ccm_torch.experiments import compare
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
    assert len({row["method"] for row in summary("results/compare")}) == 8


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("experiments/studies/*.toml")), ids=lambda p: p.stem
)
def test_the_example_studies_are_valid(path):
    assert len(plan_curves(load_settings(path, {})[0])[0]) > 1
