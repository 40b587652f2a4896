"""The curves of a suite's studies, and figures that draw on several of them."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from ccm_torch.cli.display import say, show_rows
from ccm_torch.execution.folder import SUMMARY, ResultFolder
from ccm_torch.execution.manifest import CurveRecord, Plot
from ccm_torch.experiments.origin import write_figure_table
from ccm_torch.files.containers.arrays import Array
from ccm_torch.reporting.plots import figure_of, save
from ccm_torch.reporting.report import write_table
from ccm_torch.reporting.results import gather
from ccm_torch.reporting.statistics import Row, score_interval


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

    def settled(self, name: str, metric: str, first_round: int, **place: float) -> Row:
        """One row: the mean of `metric` from `first_round` on, at a `place` along another axis."""
        values = self.trials[metric][:: self.record.group, first_round - 1 :].mean(1)
        figures = zip(
            (metric, f"{metric}_low", f"{metric}_high"), score_interval(metric, values), strict=True
        )
        return self.rows[-1] | {"method": name, **place} | {key: float(x) for key, x in figures}


def read_series(folder: Path, made_by: Mapping[str, str]) -> list[Series]:
    results = gather(ResultFolder(folder), say)
    return [
        Series(
            folder.name,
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
    ends = (metric + end for metric in plot.metrics for end in ("", "_low", "_high"))
    shown = ("method", *(("round", "feedback_bits") if by_round else plot.against), *ends)
    columns = (*shown, "trials", "cells", "command", "version")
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
