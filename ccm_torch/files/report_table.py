"""PMI and CQI per trial and round, from a table with one report per row."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ccm_torch.core.errors import InputError
from ccm_torch.core.limits import MAX_RESULT_ENTRIES, MAX_ROUNDS, check_limit
from ccm_torch.files.arrays import Array
from ccm_torch.files.tables import Table, read_table

PMI_PARTS = ("i11", "i12", "i2")
_ALIASES = {
    "trial": ("trial", "user", "ue", "trialid", "userid", "ueid"),
    "round": ("round", "t", "rounds"),
    "pmi": ("pmi", "pmiindex"),
    "cqi": ("cqi", "cqilinear", "cqilin"),
    "cqidb": ("cqidb", "cqiindb"),
    **{part: (part, f"pmi{part}") for part in PMI_PARTS},
}
_COLUMNS = {alias: column for column, aliases in _ALIASES.items() for alias in aliases}
_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)(e[+-]?[0-9]+)?")


@dataclass(frozen=True)
class Reports:
    """Arrays of (trials, rounds), NaN where no report came."""

    pmi: dict[str, Array]  # "pmi", or the parts "i11", "i12" and "i2"
    cqi: Array
    cqi_in_db: bool
    lines: Array | None = None  # where each report stands in its table
    trial_names: tuple[str, ...] = ()


def read_report_table(path: Path) -> Reports:
    table = read_table(path, _is_header, "the columns pmi (or i11, i12, i2) and cqi (or cqi_db)")
    try:
        return _reports(table)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _is_header(names: list[str]) -> bool:
    columns = {_COLUMNS.get(name) for name in names}
    return bool(columns & {"pmi", "i11", "i2"}) and bool(columns & {"cqi", "cqidb"})


def _reports(table: Table) -> Reports:
    cells = _columns(table)
    lines = [line for line, _ in table.rows]
    cqi_column = "cqi" if "cqi" in cells else "cqidb"
    pmi_columns = ["pmi"] if "pmi" in cells else [part for part in PMI_PARTS if part in cells]
    if not table.spreadsheet:
        _check_decimal_marks(cells[cqi_column], lines)
    names, trials = _trial_indices(cells.get("trial"), lines)
    rounds = _round_indices(cells.get("round"), trials, lines)
    shape = (max(trials) + 1, max(rounds) + 1)
    check_limit("trials × rounds", math.prod(shape), MAX_RESULT_ENTRIES)

    where = np.zeros(shape, int)
    for line, place in zip(lines, zip(trials, rounds, strict=True), strict=True):
        if where[place]:
            raise InputError(f"row {line} repeats the trial and round of row {where[place]}")
        where[place] = line
    grids = {}
    for column in (*pmi_columns, cqi_column):
        grids[column] = np.full(shape, np.nan)
        grids[column][trials, rounds] = _numbers(cells[column], column, lines)
    cqi = grids.pop(cqi_column)
    return Reports(grids, cqi, cqi_column == "cqidb", where, names)


def _columns(table: Table) -> dict[str, list[str]]:
    if not table.rows:
        raise InputError("there are no reports under the header")
    places: dict[str, int] = {}
    for place, name in enumerate(table.header):
        if name in _COLUMNS and places.setdefault(_COLUMNS[name], place) != place:
            raise InputError(f"two columns give the {_COLUMNS[name]}")
    width = len(table.header)
    for line, cells in table.rows:
        if any(cells[width:]):
            raise InputError(
                f"row {line} has more cells than the header; "
                "a decimal comma needs quotes or semicolons between cells"
            )
    return {
        column: [cells[place] if place < len(cells) else "" for _, cells in table.rows]
        for column, place in places.items()
    }


def _numbers(cells: list[str], column: str, lines: list[int]) -> list[float]:
    values = []
    for line, cell in zip(lines, cells, strict=True):
        text = cell.lower().replace("−", "-").removeprefix("'")
        text = text.removesuffix("db").rstrip() if column == "cqidb" else text
        if cell and not (_NUMBER.fullmatch(text) and math.isfinite(float(text.replace(",", ".")))):
            raise InputError(f"row {line}: {column} {cell[:40]!r} is not a plain, finite number")
        values.append(float(text.replace(",", ".")) if cell else math.nan)
    return values


def _check_decimal_marks(cells: list[str], lines: list[int]) -> None:
    """A comma may group thousands. Refuse unless the column shows that it marks decimals."""
    commas = [(line, cell) for line, cell in zip(lines, cells, strict=True) if "," in cell]
    grouped = all(re.fullmatch(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}", cell) for _, cell in commas)
    if commas and (grouped or any("." in cell for cell in cells)):
        line, cell = commas[0]
        raise InputError(
            f"row {line}: the comma in {cell[:40]!r} may mark decimals or thousands; "
            "write this column with decimal points and no grouping"
        )


def _trial_indices(cells: list[str] | None, lines: list[int]) -> tuple[tuple[str, ...], list[int]]:
    """Numbered trials are sorted by number; named ones keep their order of appearance."""
    if cells is None:
        return (), [0] * len(lines)
    if "" in cells:
        raise InputError(f"row {lines[cells.index('')]} names no trial")
    if all(_NUMBER.fullmatch(cell) for cell in cells):
        numbers = _numbers(cells, "trial", lines)
        cells = [f"{number:.17g}" for number in numbers]
        names = [f"{number:.17g}" for number in sorted(set(numbers))]
    else:
        names = list(dict.fromkeys(cells))
    index = {name: place for place, name in enumerate(names)}
    return tuple(names), [index[cell] for cell in cells]


def _round_indices(cells: list[str] | None, trials: list[int], lines: list[int]) -> list[int]:
    """Rounds count from 1, or from 0 if there is a round 0. Unnumbered, they go by row order."""
    if cells is None:
        counts = dict.fromkeys(trials, -1)
        rounds = []
        for trial in trials:
            counts[trial] += 1
            rounds.append(counts[trial])
        check_limit("rounds", max(rounds) + 1, MAX_ROUNDS)
        return rounds
    numbers = _numbers(cells, "round", lines)
    for line, number in zip(lines, numbers, strict=True):
        if not (0 <= number <= MAX_ROUNDS and number.is_integer()):
            raise InputError(f"row {line}: the round must be a whole number up to {MAX_ROUNDS}")
    first = min(1, min(numbers))
    return [int(number - first) for number in numbers]
