"""What the commands show in the terminal."""

import sys
from collections.abc import Iterable, Sequence
from typing import Any, Self

from rich import box
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, SpinnerColumn, TimeElapsedColumn
from rich.table import Table

from ccm_torch.core.options import as_flag
from ccm_torch.core.status import Status
from ccm_torch.reporting.results import Results
from ccm_torch.reporting.statistics import SUBBAND_METRICS, Row
from ccm_torch.studies.runner import Observer


def say(text: str) -> None:
    print(text, file=sys.stderr if text.startswith("warning: ") else sys.stdout, flush=True)


def show_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    table = Table(title=title, title_justify="left", box=box.SIMPLE_HEAD, padding=0)
    for place, name in enumerate(header):
        table.add_column(name, justify="right" if place else "left")
    for row in rows:
        table.add_row(*("" if cell is None else str(cell) for cell in row))
    # Wide enough that labels and paths are never broken inside their column.
    Console(markup=False, emoji=False, highlight=False, width=1000).print(table)


def show_rows(title: str, rows: Sequence[Row]) -> None:
    cells = (
        [f"{cell:.4g}" if isinstance(cell, float) else cell for cell in row.values()]
        for row in rows
    )
    show_table(title, [name.replace("_", " ") for name in rows[0]], cells)


class Terminal(Observer):
    """Notes and a progress bar. A log file gets a line for each tenth of the work instead."""

    def __init__(self, unremarked: Iterable[str] = ()) -> None:
        """`unremarked` are settings that the user did not give, and needs no warning about."""
        self.unremarked = tuple(f"warning: {as_flag(name)} has no effect" for name in unremarked)
        columns = (*Progress.get_default_columns(), MofNCompleteColumn(), TimeElapsedColumn())
        self.bar = Progress(SpinnerColumn(), *columns, disable=not sys.stdout.isatty())
        self.total = self.done = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if not self.bar.disable:
            self.bar.stop()

    def note(self, text: str) -> None:
        if not text.startswith(self.unremarked):
            say(text)

    def begin(self, trials: int) -> None:
        self.total, self.task = trials, self.bar.add_task("trials", total=trials)
        self.bar.start()

    def advance(self, trials: int) -> None:
        tenths = 10 * self.done // self.total
        self.done += trials
        self.bar.advance(self.task, trials)
        if self.bar.disable and 10 * self.done // self.total > tenths:
            say(f"{self.done}/{self.total} trials")


def show_results(results: Results) -> None:
    """The last round of each curve, the rounds to a precision, and what is missing."""
    last = {row["method"]: row for row in results.summary}
    outcomes = (Status.RELAXED, Status.COLLAPSED, Status.FAILED)
    counts = {
        label: [int((arrays["status"] == kind).any(1).sum()) for kind in outcomes]
        for label, arrays in results.trials.items()
        if "status" in arrays
    }
    cells = any(row["sum_rate"] is not None for row in last.values())
    subbands = any(row["sgcs"] is not None for row in last.values())
    sent = any(row["throughput"] is not None for row in last.values())
    if last:
        show_table(
            "Last round; outcomes count the trials that met them in any round",
            ["method", "round", "trials", "RMSE dB", "NMSE dB", "precision"]
            + ["subband precision", "SGCS"] * subbands
            + ["sum rate", "pilot ports", "bits"] * cells
            + ["throughput"] * sent
            + [kind.name.lower() for kind in outcomes],
            (
                [label, row["round"], row["trials"]]
                + [_number(row[name], 2) for name in ("rmse_db", "nmse_db")]
                + [_number(row["beam_precision"], 4)]
                + [_number(row[name], 4) for name in SUBBAND_METRICS] * subbands
                + [_number(row["sum_rate"], 2), row["pilot_ports"], row["feedback_bits"]] * cells
                + [_number(row["throughput"], 2)] * sent
                + counts.get(label, [])
                for label, row in last.items()
            ),
        )
    for caution in results.cautions():
        say(f"warning: {caution}")
    if results.stopping:
        show_rows("Rounds used when each trial stops at its 90% bound", results.stopping)
    for label, parts in results.missing.items():
        listed = ", ".join(f"{part.start}-{part.stop - 1}" for part in parts[:8])
        more = ", …" if len(parts) > 8 else ""
        say(f"missing: {sum(map(len, parts))} trials of {label} ({listed}{more})")


def _number(value: float | None, digits: int) -> str | None:
    return None if value is None else f"{value:.{digits}f}"
