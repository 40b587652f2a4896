"""The curves of a suite's studies, and figures that draw on several of them."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ccm_torch.cli.display import show_rows
from ccm_torch.execution.folder import SUMMARY
from ccm_torch.execution.manifest import CurveRecord, Plot
from ccm_torch.experiments.origin import write_figure_table
from ccm_torch.files.containers.arrays import Array
from ccm_torch.reporting.plots import figure_of, save
from ccm_torch.reporting.report import write_table
from ccm_torch.reporting.results import Results
from ccm_torch.reporting.statistics import RATES, Row, bound_shares, score_interval

SCORES = ("beam_precision", "subband_precision", *RATES)
BOUND = ("bound_coverage", "bound_withdrawn", "bound_gap")


@dataclass(frozen=True)
class Series:
    part: str
    record: CurveRecord
    rows: list[Row]  # of the summary
    trials: dict[str, Array]

    @property
    def name(self) -> str:
        """Its label without the sweep."""
        return self.record.label.partition("[")[0]

    def named(self, name: str) -> list[Row]:
        return [row | {"method": name} for row in self.rows]

    def over(self, first: int, last: int) -> Row:
        """The last round's row, with the scores and the bound as means from `first` to `last`."""
        row, record = dict(self.rows[last - 1]), self.record
        trials = {name: x[:, first - 1 : last] for name, x in self.trials.items() if x.ndim == 2}
        for score in trials.keys() & SCORES:
            values = trials[score][:: record.group if score in RATES else 1].mean(1)
            row |= zip(with_ends(score), score_interval(score, values).tolist(), strict=True)
        row["bound_gap"] = None
        if "precision_bound" in trials:
            reached, bound = (trials[name].ravel() for name in (record.bounded, "precision_bound"))
            margins = (reached - bound)[bound > 0]
            row |= {
                name: None if np.isnan(x) else x for name, x in bound_shares(reached, bound).items()
            }
            row["bound_gap"] = margins.mean() if len(margins) else None
        if "predicted_precision" in trials:
            row["predicted_precision"] = trials["predicted_precision"].mean()
        return row

    def settled(self, name: str, first_round: int, **place: float) -> Row:
        """One row: the means from `first_round` on, at a `place` along another axis."""
        return self.over(first_round, self.record.rounds) | {"method": name, **place}


def with_ends(*metrics: str) -> list[str]:
    return [metric + end for metric in metrics for end in ("", "_low", "_high")]


def series_of(results: Results, part: str, made_by: Mapping[str, str]) -> list[Series]:
    return [
        Series(
            part,
            curve,
            [{**row, **made_by} for row in results.summary if row["method"] == curve.label],
            results.trials[curve.label],
        )
        for curve in results._manifest.curves
        if curve.label in results.trials
    ]


def write_summary(folder: Path, series: Sequence[Series]) -> None:
    write_table(folder / SUMMARY, [row | {"study": one.part} for one in series for row in one.rows])


def publish(folder: Path, plot: Plot, rows: Sequence[Row]) -> None:
    """The plot and its table, which is printed too unless it has a row for every round."""
    save(figure_of(plot, rows), folder, plot.name)
    by_round = bool({"round", "feedback_bits"} & set(plot.against))
    place = ("round", "feedback_bits") if by_round else plot.against
    shown = ("method", *place, *with_ends(*plot.metrics))
    columns = (*shown, *(() if by_round else BOUND), "trials", "cells", "command", "version")
    write_figure_table(folder / f"{plot.name}.csv", [{c: row[c] for c in columns} for row in rows])
    if not by_round:
        show_rows(plot.title, [{column: row[column] for column in shown} for row in rows])


def losses_to_type2(plot: Plot, rows: Sequence[Row], ours: str) -> Iterator[tuple[str, str, str]]:
    """Each method with `ours` in its name and each Type II, with the places where that is ahead."""
    curves: dict[str, dict[float, float]] = {}
    for row in rows:
        curves.setdefault(row["method"], {})[row[plot.against[0]]] = row[plot.metrics[0]]
    for (rival, theirs), (name, own) in itertools.product(curves.items(), repeat=2):
        if rival.startswith("type2") and ours in name:
            yield name, rival, ", ".join(f"{x:g}" for x in own if own[x] < theirs.get(x, 0))
