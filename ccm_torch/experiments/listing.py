"""An experiment that is a list of `ccm run` commands, with a table of a few rounds of each."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ccm_torch.cli.app import add_run_flags
from ccm_torch.cli.flags import Parser
from ccm_torch.experiments.origin import origin, write_figure_table
from ccm_torch.experiments.parts import Part, run_parts

if TYPE_CHECKING:
    from ccm_torch.experiments.series import Series

Rounds = Sequence[int | tuple[int, int]]  # a pair stands for the mean from one to the other


@dataclass(frozen=True)
class Entry:
    flags: str
    rounds: Rounds


def run_listing(name: str, entries: Mapping[str, Entry], flags: Mapping[str, Any]) -> int:
    """`flags` go on top of each entry's. With `files`, those of the entries lie in that folder."""
    from ccm_torch.studies.study_file import layered  # so that --help needs no torch

    add_run_flags(parser := Parser())
    out, flags = Path(flags.get("out", f"results/{name}")).expanduser(), dict(flags)
    files, parts = flags.pop("files", None), {}
    for study, entry in entries.items():
        own = layered(vars(parser.parse_args(entry.flags.split())), flags)
        own |= {"channels": files / own["channels"]} if files else {}
        parts[study] = Part(own, origin("ccm run", own))
    status, series = run_parts(out, parts)
    rows = [row for one in series for row in listed(one, entries[one.part].rounds)]
    write_listing(out, name, rows)
    return status


def listed(series: "Series", rounds: Rounds) -> Iterator[dict[str, Any]]:
    """A run with fewer rounds gives its last in place of a later one."""
    from ccm_torch.experiments.series import BOUND, SCORES, with_ends  # --help needs no torch

    columns = (*with_ends(*SCORES), *BOUND, "predicted_precision", "moved", "failed")
    columns += ("feedback_bits", "pilot_ports", "trials", "cells", "command", "version")
    pairs, most = ((t, t) if isinstance(t, int) else t for t in rounds), series.record.rounds
    for first, last in sorted({(min(first, most), min(last, most)) for first, last in pairs}):
        row, span = series.over(first, last), f"{first}-{last}" if first < last else str(last)
        names = {"study": series.part, "method": series.record.label, "round": span}
        yield names | {column: row[column] for column in columns}


def write_listing(out: Path, name: str, rows: Sequence[Mapping[str, Any]]) -> None:
    write_figure_table(out / f"{name}.csv", rows)
    print(f"the table is {out / name}.csv")
