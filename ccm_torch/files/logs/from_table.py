"""The reports of a log that is a table, with one per row."""

import math
import re
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import replace
from pathlib import Path

import numpy as np

from ccm_torch.core.errors import InputError
from ccm_torch.core.limits import MAX_RESULT_ENTRIES, check_limit
from ccm_torch.files.containers.table_cells import (
    NO_VALUE,
    NUMBER,
    mark_warnings,
    numbers,
    plain,
    ungrouped,
)
from ccm_torch.files.containers.tables import Table, read_table
from ccm_torch.files.logs.columns import Columns
from ccm_torch.files.logs.fields import cqi_field, field_places, is_report, pmi_fields
from ccm_torch.files.logs.from_lines import labelled_table
from ccm_torch.files.logs.row_places import lines_by_place, trial_indices
from ccm_torch.files.logs.settings import LogSettings
from ccm_torch.files.logs.subband_rows import subband_grids
from ccm_torch.files.logs.times import Clock

_SUBBAND = re.compile(r"(subband|sb)(index|idx|id|number)?")
_TOTALS = re.compile(r"(grand |sub)?(totals?|sum|summe|mean|average|avg|count|gesamt)\W*")
_WANTED = "the fields pmi (or i11, i12, i2; or pmi_x1, pmi_x2) and cqi (or cqi_db, cqi_index)"


def read_report_table(path: Path) -> Table:
    table = read_table(path, _is_header) or (
        path.suffix.lower() != ".xlsx" and labelled_table(path)
    )
    if not table:
        raise InputError(f"{path} has no header row, nor lines, with {_WANTED}")
    return table


def _is_header(names: list[str]) -> bool:
    return is_report(names) and not re.search(r"\bcqi +\d", " ".join(names))


def table_reports(table: Table, reading: LogSettings, sent: Callable[[int], int]) -> Columns:
    """`sent` gives the number of pilots for so many trials."""
    places, warnings = _places(table, reading.reported_subbands == 1), list[str]()
    cqi_column = cqi_field(places, bool(reading.cqi_table))
    user, time = (
        next((c for c in pair if c in places), "")
        for pair in (("trial", "rnti"), ("round", "slot"))
    )
    wanted = [*pmi_fields(places), "ri", cqi_column, user, time] + ["frame"] * (time == "slot")
    wanted += ["subband", "subbandcqi"] * ("subband" in places)
    used = {column: places[column] for column in wanted if column in places}
    if "subband" in used and not time:
        raise InputError("subband reports need a column 'round' or 'slot'")
    table, in_db = _without_units_and_totals(table, used, cqi_column, warnings)
    cqi_kind = "cqidb" if in_db and cqi_column == "cqi" else cqi_column
    warnings += _ignored(table, used.values())

    lines, cells, values = [line for line, _ in table.rows], {}, {}
    for column, place in used.items():
        given, real = table.column(place), column in (cqi_column, "subbandcqi")
        cells[column] = given if column == user else ungrouped(given, whole=not real)
        warnings += mark_warnings(cells[column], lines, table.spreadsheet) if real else []
        if column not in (user, time, "frame", "subband"):
            values[column] = np.array(numbers(cells[column], cqi_kind if real else column, lines))
    if "ri" in used and "layers" in table.header[used["ri"]] and set(values["ri"]) - {1}:
        warnings.append(f"the column {table.titles[used['ri']]} is taken for the reported rank")
    times = cells.get(time)
    if "frame" in cells:
        times = [*map(".".join, zip(cells["frame"], cells[time], strict=True))]
    names, trials = trial_indices(cells.get(user), lines, times, warnings)
    clock, timing = Clock(trials, lines, reading.first_round, sent(len(names) or 1), warnings), ""
    if time == "round":
        rounds = clock.by_number(cells[time])
    else:
        rounds, timing = clock.unnumbered(cells.get(time), cells.get("frame"), reading.delay)
    shape = (int(trials.max()) + 1, int(rounds.max()) + 1)
    check_limit("trials × rounds", math.prod(shape), MAX_RESULT_ENTRIES)

    if "subband" in cells:
        where, grids, by_subband = subband_grids(cells["subband"], values, trials, rounds, lines)
    else:
        wraps = "; if slots wrap with the frame, give a column 'frame'"
        hint = wraps * (time == "slot" and "frame" not in cells and "." not in cells[time][0])
        where, by_subband = lines_by_place(shape, [trials, rounds], lines, hint), {}
        grids = {column: np.full(shape, np.nan) for column in values}
        for column, grid in grids.items():
            grid[trials, rounds] = values[column]
    cqi = grids.pop(cqi_column)
    return Columns(grids, cqi, cqi_kind, where, names, timing, 0, (*warnings,), by_subband)


def _places(table: Table, lone: bool) -> dict[str, int]:
    """A column of subbands that never changes counts only if a `lone` one is expected."""
    places: dict[str, int] = {}
    for field, (places[field], *others) in field_places(table.header).items():
        if others and field != "frame":
            titles = (table.titles[place] for place in (places[field], others[0]))
            raise InputError(f"the columns {' and '.join(titles)} both give the {field}")
    frames = table.column(places["frame"]) if "frame" in places and "slot" not in places else []
    if any(re.fullmatch(r"\d+\.0?[1-9]\d?", cell) for cell in frames):
        places["slot"] = places.pop("frame")  # as 408.9
    for place, name in enumerate(table.header):
        if _SUBBAND.fullmatch(name) and (lone or len(set(map(plain, table.column(place)))) > 1):
            places["subband"] = place
    for line, cells in table.rows:
        if any(cells[len(table.header) :]):
            raise InputError(
                f"row {line} has more cells than the header, {','.join(cells)[:60]!r}; "
                "a decimal or thousands comma needs quotes, or semicolons between cells"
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
    labels = [plain(next(filter(None, cells))) for _, cells in rows]
    counts, totals = Counter(labels), set()
    for (line, cells), label in zip(rows, labels, strict=True):
        if (
            _TOTALS.fullmatch(label)
            and len(rows) > 1
            and (counts[label] == 1 or _lacks(cells, used))
        ):
            warnings.append(f"row {line} is taken for totals, and left out")
            totals.add(line)
    rows = [row for row in rows if row[0] not in totals]
    if not rows:
        raise InputError("there are no reports under the header")
    return replace(table, rows=rows), in_db


def _lacks(cells: list[str], used: dict[str, int]) -> bool:
    return any(place >= len(cells) or not cells[place] for place in used.values())


def _ignored(table: Table, used: Collection[int]) -> list[str]:
    titles = [
        (title or f"number {place + 1}") + " (varies)" * (len(values) > 1)
        for place, title in enumerate(table.titles)
        if place not in used and (values := set(table.column(place)) - {""})
    ]
    return [f"these columns are ignored: {', '.join(titles)}"] if titles else []
