import csv
import shlex
from pathlib import Path

import numpy as np
import pytest

from ccm_torch import run_study
from ccm_torch.experiments import all as all_figures
from ccm_torch.experiments import (
    cell,
    changes,
    compare,
    mobility,
    subbands,
    tables,
    untold,
    wrong_logs,
)
from ccm_torch.experiments.claims import paired_ratio
from ccm_torch.experiments.listing import Entry, run_listing
from ccm_torch.experiments.origin import origin
from ccm_torch.station import replay
from ccm_torch.studies import curves
from ccm_torch.studies.curves import plan_curves
from ccm_torch.studies.settings import Study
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


@pytest.mark.usefixtures("short_chains", "no_plots")
def test_the_subband_experiment_counts_the_bits_of_both_sides(capsys):
    flags = ["--trials", "4", "--rounds", "2", "--workers", "1", "--subbands", "4"]
    assert subbands.SUITE.main([*flags, "--channels", "cdl-c", "--panel", "8x2"]) == 0
    assert "etype2 4 has" in capsys.readouterr().out
    assert Path("results/subbands/subbands_walking_bits.png").exists()


@pytest.mark.usefixtures("short_chains")
def test_each_row_of_the_tables_is_what_its_command_gives(ccm):
    assert tables.main(["--trials", "8", "--rounds", "1", "--workers", "1"]) == 0
    row = next(row for row in rows("results/tables/tables.csv") if row["study"] == "cell")
    assert ccm(*shlex.split(row["command"])[1:], "--workers", 1, "--out", "r")[0] == 0
    assert (row["sum_rate"], row["cells"]) == (summary("r")[0]["sum_rate"], "2")


def test_each_change_is_made_to_the_same_users_after_half_of_the_rounds():
    study = Study(channels="rayleigh", report_period_ms=5, trials=3, rounds=4)
    tracks = dict(changes.changed_tracks(study))
    steady, still = tracks["walking_none"], tracks["standing_none"]
    assert np.allclose(still[:, 0], still[:, 4]) and not np.allclose(steady[:, 0], steady[:, 4])
    for name, levels in (("gain_step", [0, 0, -3, -3, -3]), ("wrong_cqi", [0, 0, -6, 0, 0])):
        ratio = abs(tracks[f"walking_{name}"] / steady)[0, :, 0, 0, 0]
        np.testing.assert_allclose(20 * np.log10(ratio), levels, atol=1e-9)
    assert np.array_equal(tracks["walking_new_channel"][1], [*steady[1, :2], *steady[0, 2:]])


def test_the_changes_are_tabulated_for_the_rounds_after_them_and_resume(monkeypatch, capsys):
    monkeypatch.setattr(changes, "SPEEDS", {"walking": 3})
    flags = ["--channels", "rayleigh", "--trials", "2", "--methods", "type1", "--workers", "1"]
    assert changes.main(flags) == 0 and "warning" not in capsys.readouterr().err
    assert [row["round"] for row in rows("results/changes/changes.csv")] == ["31-40", "51-60"] * 4
    assert changes.main(flags) == 0 and "to compute" not in capsys.readouterr().err


def test_a_correct_log_is_judged_as_it_was_live_and_a_shuffled_one_is_caught(monkeypatch):
    monkeypatch.setattr(wrong_logs, "STUDIES", {"exact": {}})
    ranks, estimate = [], replay.estimate_from_log
    monkeypatch.setattr(
        replay,
        "estimate_from_log",
        lambda log, device: ranks.append(log.settings.declared_rank) or estimate(log, device),
    )
    assert wrong_logs.main(["--trials", "5", "--workers", "1"]) == 0
    table = rows("results/wrong_logs/wrong_logs.csv")
    found = {row["reports"]: float(row["withdrawn_at_end"]) for row in table}
    assert max(found["live"], found["correct"]) < 0.5 < found["shuffled"]  # typically 0 and 1
    assert ranks == [2, None, 2, None]


def test_an_untold_delay_ruins_the_beam_and_is_found_in_the_log(monkeypatch):
    monkeypatch.setattr(untold, "STUDIES", {"late": untold.STUDIES["late"]})
    assert untold.main(["--trials", "3"]) == 0
    (row,) = rows("results/untold/untold.csv")
    assert float(row["precision"]) < 0.9 and float(row["delay_found"]) > 0.3  # typically 0.4 and 1


def test_a_flag_that_a_later_study_cannot_take_is_refused_before_any_runs(capsys):
    assert tables.main(["--trials", "10"]) == 2
    assert "in the study 'cell'" in capsys.readouterr().err and not Path("results").exists()


def test_a_listed_span_has_the_means_over_its_rounds_and_a_flag_ends_a_sweep():
    flags = "--methods posterior --channels rayleigh --trials 3 --rounds 3 --sweep ue_antennas=2,4"
    run_listing("t", {"s": Entry(flags, [(2, 3)])}, {"ue_antennas": 1, "workers": 1})
    (row,), trials = rows("results/t/t.csv"), np.load("results/t/s/trials.npz")
    precision, bound = (trials[name][0, :, 1:] for name in ("beam_precision", "precision_bound"))
    found = [float(row[name]) for name in ("beam_precision", "bound_coverage", "bound_gap")]
    expected = [precision.mean(), np.mean(precision >= bound), np.mean(precision - bound)]
    assert found == pytest.approx(expected) and "--sweep" not in row["command"]


def test_the_margin_of_a_ratio_is_that_of_the_paired_differences():
    ratio, margin = paired_ratio(np.array([1.0, 2.0, 3.0]), np.ones(3))
    assert (ratio, margin) == pytest.approx((2, 4.303 * 0.5 / 3**0.5), rel=1e-3)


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
