"""An experiment that is a list of `ccm run` commands, with a table of a few rounds of each."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ccm_torch.cli.app import add_run_flags
from ccm_torch.cli.flags import Parser
from ccm_torch.experiments.origin import origin, write_figure_table

if TYPE_CHECKING:
    from ccm_torch.experiments.series import Series

Rounds = Sequence[int | tuple[int, int]]  # a pair stands for the mean from one to the other
SCORES = ("beam_precision", "subband_precision", "sum_rate")


@dataclass(frozen=True)
class Entry:
    flags: str
    rounds: Rounds


def run_listing(name: str, entries: Mapping[str, Entry], flags: Mapping[str, Any]) -> int:
    """`flags` go on top of each entry's. With `files`, those of the entries lie in that folder."""
    from ccm_torch.cli.run import run_in_terminal  # so that --help needs no torch
    from ccm_torch.experiments.series import read_series
    from ccm_torch.studies.study_file import load_settings

    add_run_flags(parser := Parser())
    out, flags = Path(flags.get("out", f"results/{name}")).expanduser(), dict(flags)
    files, statuses, folders, rows = flags.pop("files", None), [], list[Path](), []
    for study, entry in entries.items():
        print(f"== {study}", flush=True)
        own = vars(parser.parse_args(entry.flags.split())) | flags | {"out": out / study}
        own |= {"channels": files / own["channels"]} if files else {}
        statuses.append(run_in_terminal(*load_settings(None, own), [], folders))
        folders.append(out / study)
        for one in read_series(out / study, origin("ccm run", own)):
            spans = {_span(rounds, one.record.rounds) for rounds in entry.rounds}
            rows += [_row(one, *span) for span in sorted(spans)]
    write_figure_table(out / f"{name}.csv", rows)
    print(f"the table is {out / name}.csv")
    return max(statuses)


def _span(rounds: int | tuple[int, int], most: int) -> tuple[int, int]:
    first, last = (rounds, rounds) if isinstance(rounds, int) else rounds
    return min(first, most), min(last, most)


def _row(series: "Series", first: int, last: int) -> dict[str, Any]:
    from ccm_torch.reporting.statistics import score_interval

    record, end = series.record, series.rows[last - 1]
    trials = {name: x[:, first - 1 : last] for name, x in series.trials.items() if x.ndim == 2}
    row: dict[str, Any] = {"study": series.part, "method": record.label}
    row["round"] = f"{first}-{last}" if first < last else str(last)
    for score in SCORES:
        figures, step = [None] * 3, record.group if score == "sum_rate" else 1
        if score in trials:
            figures = score_interval(score, trials[score][::step].mean(1)).tolist()
        row |= zip((score, f"{score}_low", f"{score}_high"), figures, strict=True)
    bound = trials.get("precision_bound")
    margin = None if bound is None else trials[record.bounded] - bound
    return {
        **row,
        "bound_coverage": None if margin is None else float((margin >= 0).mean()),
        "bound_gap": None if margin is None else float(margin.mean()),
        "predicted_precision": None if bound is None else trials["predicted_precision"].mean(),
        **{name: end[name] for name in ("moved", "failed", "feedback_bits", "pilot_ports")},
        **{name: end[name] for name in ("trials", "cells", "command", "version")},
    }
