"""The comparison of two commits: its arithmetic and its verdicts."""

import numpy as np
import pytest
from scipy import stats

from ccm_torch import Status
from quality.__main__ import main
from quality.cases import CASES
from quality.differences import differences
from tests.seeds import generator


def compared(before, after, span=(1, 4), cell=1):
    solved = {"status": np.full((12, 4), Status.SOLVED)}
    return {row["score"]: row for row in differences(solved | before, solved | after, span, cell)}


def test_a_loss_far_under_the_spread_of_the_trials_is_seen_in_its_own_rounds():
    before = generator().uniform(0.5, 0.9, (12, 4))
    runs = {"beam_precision": before}, {"beam_precision": before - [0, 0, 0.001, 0.001]}
    late = compared(*runs, (3, 4))["beam_precision"]
    assert (late["change"], late["verdict"]) == ("-0.0010 ± 0.0000", "WORSE")
    assert compared(*runs, (1, 2))["beam_precision"]["verdict"] == ""


@pytest.mark.parametrize("cell", [1, 4])
def test_the_interval_is_students_over_the_cells(cell):
    before, after = generator().random((2, 12, 4))
    row = compared({"sum_rate": before}, {"sum_rate": after}, cell=cell)["sum_rate"]
    paired = stats.ttest_rel(*(each.reshape(-1, 4 * cell).mean(1) for each in (after, before)))
    change, margin = map(float, row["change"].split("±"))
    assert (change - margin, change + margin) == pytest.approx(
        paired.confidence_interval(), abs=2e-4
    )


def test_half_the_error_is_3_db_better_and_failures_are_worse():
    before = generator().uniform(0.1, 0.2, (12, 4))
    rows = compared(
        {"rmse": before}, {"rmse": before / 2, "status": np.full((12, 4), Status.FAILED)}
    )
    assert (rows["rmse_db"]["change"], rows["rmse_db"]["verdict"]) == ("-3.0103 ± 0.0000", "better")
    assert rows["failed"]["verdict"] == "WORSE"


@pytest.mark.parametrize(("reached", "score"), [(0.4, "bound_holds"), (np.nan, "beam_precision")])
def test_a_bound_that_no_longer_holds_is_worse_and_so_is_a_nan(reached, score):
    before = {"beam_precision": np.full((12, 4), 0.6), "precision_bound": np.full((12, 4), 0.5)}
    rows = compared(before, before | {"beam_precision": np.full((12, 4), reached)})
    assert rows[score]["verdict"] == "WORSE"


def test_mending_a_nan_is_better():
    before, after = ({"beam_precision": np.full((12, 4), value)} for value in (np.nan, 0.6))
    assert compared(before, after)["beam_precision"]["verdict"] == "better"


def test_an_unknown_case_is_refused_with_the_known_ones(capsys):
    assert main(["--cases", "paper,papr"]) == 2
    errors = capsys.readouterr().err
    assert "'papr'" in errors and all(name in errors for name in CASES)
