"""The reports of a log that is a table, with one per row."""

import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ccm_torch.core.errors import InputError
from ccm_torch.core.limits import MAX_RESULT_ENTRIES, check_limit
from ccm_torch.files.containers.table_cells import (
    NO_VALUE,
    NUMBER,
    check_decimal_marks,
    numbers,
    plain,
)
from ccm_torch.files.containers.tables import Table, read_table
from ccm_torch.files.logs import row_places
from ccm_torch.files.logs.columns import PMI_PARTS, Columns
from ccm_torch.files.logs.settings import LogSettings
from ccm_torch.files.logs.subband_rows import subband_grids

_ALIASES = {
    "trial": ("trial", "user", "ue", "trialid", "userid", "ueid"),
    "rnti": ("rnti", "crnti"),
    "round": ("round", "t", "rounds"),
    "slot": ("slot", "slotindex", "slotnumber"),
    "ri": ("ri", "rank", "rankindicator"),
    "pmi": ("pmi", "pmiindex"),
    "cqi": ("cqi", "cqilinear", "cqilin"),
    "cqiindex": ("cqiindex", "cqiidx", "widebandcqi", "wbcqi"),
    "cqidb": ("cqidb", "cqiindb"),
    "subbandcqi": ("subbandcqi", "sbcqi", "cqioffset", "subbandcqioffset", "differentialcqi"),
    **{part: (part, f"pmi{part}") for part in PMI_PARTS},
}
_COLUMNS = {alias: column for column, aliases in _ALIASES.items() for alias in aliases}
_CQI_COLUMNS = ("cqi", "cqidb", "cqiindex")
_SUBBAND = re.compile(r"(subband|sb)(index|idx|id|number)?")
_TOTALS = re.compile(r"(grand |sub)?(totals?|sum|summe|mean|average|avg|count|gesamt)\W*")


def read_report_table(path: Path, reading: LogSettings) -> Columns:
    """With a CQI table, a column of CQI indices goes before one of gains."""
    table = read_table(path, _is_header, "the columns pmi (or i11, i12, i2) and cqi (or cqi_db)")
    try:
        return _reports(table, reading)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _is_header(names: list[str]) -> bool:
    columns = {_COLUMNS.get(name) for name in names}
    return bool(columns & {"pmi", "i11", "i2"}) and bool(columns & set(_CQI_COLUMNS))


def _reports(table: Table, reading: LogSettings) -> Columns:
    places, warnings = _places(table, reading.reported_subbands == 1), list[str]()
    preferred = ("cqiindex", *_CQI_COLUMNS) if reading.cqi_table else _CQI_COLUMNS
    cqi_column = next(column for column in preferred if column in places)
    pmi_columns = ["pmi"] if "pmi" in places else [part for part in PMI_PARTS if part in places]
    user, time = (
        next((c for c in pair if c in places), "")
        for pair in (("trial", "rnti"), ("round", "slot"))
    )
    used = {c: places[c] for c in (*pmi_columns, "ri", cqi_column, user, time) if c in places}
    if "subband" in places:
        used |= {c: places[c] for c in ("subband", "subbandcqi") if c in places}
        if not time:
            raise InputError("subband reports need a column 'round' or 'slot'")
    table, in_db = _without_units_and_totals(table, used, cqi_column, warnings)
    cqi_kind = "cqidb" if in_db and cqi_column == "cqi" else cqi_column
    _name_ignored(table, used, warnings)

    lines = [line for line, _ in table.rows]
    cells = {column: table.column(place) for column, place in used.items()}
    if not table.spreadsheet:
        check_decimal_marks(cells[cqi_column], lines)
    names, trials = row_places.trial_indices(cells.get(user), lines, cells.get(time), warnings)
    if time:
        count = row_places.rounds_by_slot if time == "slot" else row_places.rounds_by_number
        rounds = count(cells[time], lines, reading.first_round)
    else:
        rounds = row_places.rounds_by_row(trials)
    shape = (max(trials) + 1, max(rounds) + 1)
    check_limit("trials × rounds", math.prod(shape), MAX_RESULT_ENTRIES)

    values = {
        column: np.array(
            numbers(cells[column], cqi_kind if column == cqi_column else column, lines)
        )
        for column in used
        if column not in (user, time, "subband")
    }
    if "subband" in cells:
        where, grids, by_subband = subband_grids(cells["subband"], values, trials, rounds, lines)
    else:
        wraps = "; if slots wrap with the frame, give a column round" * (time == "slot")
        where, by_subband = row_places.lines_by_place(shape, [trials, rounds], lines, wraps), {}
        grids = {column: np.full(shape, np.nan) for column in values}
        for column, grid in grids.items():
            grid[trials, rounds] = values[column]
    sure = reading.first_round is not None or (
        time == "round" and 0 in numbers(cells[time], time, lines)
    )
    numbering = "number" if time and sure else {"": "row", "round": "guess", "slot": "slot"}[time]
    cqi = grids.pop(cqi_column)
    return Columns(grids, cqi, cqi_kind, where, names, numbering, None, (*warnings,), by_subband)


def _places(table: Table, lone: bool) -> dict[str, int]:
    """A column of subbands that never changes counts only if a `lone` one is expected."""
    places: dict[str, int] = {}
    for place, name in enumerate(table.header):
        if name in _COLUMNS and places.setdefault(_COLUMNS[name], place) != place:
            raise InputError(f"two columns give the {_COLUMNS[name]}")
        if _SUBBAND.fullmatch(name) and (lone or len(set(map(plain, table.column(place)))) > 1):
            places["subband"] = place
    for line, cells in table.rows:
        if any(cells[len(table.header) :]):
            raise InputError(
                f"row {line} has more cells than the header; "
                "a decimal comma needs quotes or semicolons between cells"
            )
    return places


def _without_units_and_totals(
    table: Table, used: dict[str, int], cqi_column: str, warnings: list[str]
) -> tuple[Table, bool]:
    """Also whether a row of units puts the CQI in dB."""
    rows, in_db = list(table.rows), False
    if rows:
        line, cells = rows[0]
        values = [plain(cells[place]) for place in used.values() if place < len(cells)]
        if not any(map(NUMBER.match, values)) and not any(_TOTALS.fullmatch(v) for v in values):
            unit = table.column(used[cqi_column])[0]
            lost = (
                "trial" in used
                and plain(unit) in NO_VALUE
                and table.column(used["trial"]).count(cells[used["trial"]]) > 1
            )
            if not lost and set(values) - set(NO_VALUE):
                in_db = re.sub(r"\W", "", unit.lower()) in ("db", "indb", "dbm")
                warnings.append(f"row {line} is taken for units" + in_db * ", with the CQI in dB")
                del rows[0]
    first_cells = [plain(next(filter(None, cells))) for _, cells in rows]
    for row, label in list(zip(rows, first_cells, strict=True)):
        if _TOTALS.fullmatch(label) and (
            len(rows) > 1 and (first_cells.count(label) == 1 or _lacks(row[1], used))
        ):
            warnings.append(f"row {row[0]} is taken for totals, and left out")
            rows.remove(row)
    if not rows:
        raise InputError("there are no reports under the header")
    return replace(table, rows=rows), in_db


def _lacks(cells: list[str], used: dict[str, int]) -> bool:
    return any(place >= len(cells) or not cells[place] for place in used.values())


def _name_ignored(table: Table, used: dict[str, int], warnings: list[str]) -> None:
    ignored = [
        table.titles[place] or f"number {place + 1}"
        for place in range(len(table.header))
        if place not in used.values() and any(table.column(place))
    ]
    if ignored:
        warnings.append(f"these columns are ignored: {', '.join(ignored)}")
