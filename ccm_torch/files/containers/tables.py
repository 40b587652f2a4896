"""CSV and xlsx files, as people save them, to rows of text."""

import csv
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from ccm_torch.core.errors import InputError
from ccm_torch.core.limits import MAX_TABLE_BYTES, check_limit
from ccm_torch.files.containers.text import check_file, check_unpacked_size, read_text

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".log", ".xlsx")
MAX_CELLS = 20_000_000
_TITLE_LINES = 50  # how far down the header may stand

Rows = list[tuple[int, list[str]]]
HeaderTest = Callable[[list[str]], bool]


@dataclass(frozen=True)
class Table:
    header: list[str]  # lower case, letters and digits only
    rows: Rows  # the non-blank rows under the header, with their line numbers
    spreadsheet: bool
    titles: list[str]  # the header as written

    def column(self, place: int) -> list[str]:
        return [cells[place] if place < len(cells) else "" for _, cells in self.rows]


def column_name(cell: str) -> str:
    return re.sub(r"[^a-z0-9]", "", cell.lower())


def read_table(path: Path, is_header: HeaderTest) -> Table | None:
    """The table under the first row that `is_header`, in whichever sheet or delimiter has one."""
    check_file(path, MAX_TABLE_BYTES)
    spreadsheet = path.suffix.lower() == ".xlsx"
    try:
        readings = _sheets(path) if spreadsheet else _delimited(path, is_header)
    except InputError:
        raise
    except Exception as error:  # openpyxl has no common base for its errors
        raise InputError(f"{path} is truncated, damaged or not a table: {error}") from error
    tables = []
    for rows in readings:
        for index, (_, cells) in enumerate(rows[:_TITLE_LINES]):
            if is_header(header := [column_name(cell) for cell in cells]):
                tables.append(Table(header, rows[index + 1 :], spreadsheet, cells))
                break
    if len(tables) > 1:
        raise InputError(f"{path} has {len(tables)} sheets of reports; keep one per file")
    return tables[0] if tables else None


def _delimited(path: Path, is_header: HeaderTest) -> list[Rows]:
    lines = [line + "\n" for line in read_text(path, MAX_TABLE_BYTES).split("\n")]
    for place, line in enumerate(lines[:_TITLE_LINES]):  # NumPy writes its header as a comment
        lines[place] = re.sub(r"^[#%]+[ \t]+", "", line)
    for delimiter in ",;\t| ":
        heads = (line.split(delimiter) for line in lines[: 4 * _TITLE_LINES])
        if any(is_header([column_name(cell) for cell in cells]) for cells in heads):
            reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
            return [_non_blank([(reader.line_num, cells) for cells in reader])]
    return []


def _sheets(path: Path) -> list[Rows]:
    import openpyxl

    check_unpacked_size(path, 8 * MAX_TABLE_BYTES)
    workbook = openpyxl.load_workbook(path, read_only=True, data_only=True)
    try:
        sheets, cells = [], 0
        for sheet in workbook.worksheets:
            sheet.reset_dimensions()  # the stated ones are often wrong
            rows = []
            for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
                cells += len(values) + 1
                check_limit(f"cells in {path}", cells, MAX_CELLS)
                rows.append((line, ["" if value is None else str(value) for value in values]))
            sheets.append(_non_blank(rows))
        return sheets
    finally:
        workbook.close()


def _non_blank(rows: Rows) -> Rows:
    trimmed = [(line, [cell.strip() for cell in cells]) for line, cells in rows]
    return [(line, cells) for line, cells in trimmed if any(cells)]
