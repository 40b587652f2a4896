"""Numbers from the cells of a table."""

import math
import re

from ccm_torch.core.errors import InputError

NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)(e[+-]?[0-9]+)?")
NO_VALUE = ("", "nan", "na", "n/a", "#n/a", "null", "none")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([\s'’_.,])\d{3}(\1\d{3})*((?!\1)[.,]\d+)?")


def plain(cell: str) -> str:
    return cell.lower().replace("−", "-").removeprefix('="').strip("'\"“”„‘’").strip()


def numbers(cells: list[str], column: str, lines: list[int]) -> list[float]:
    """NaN for a cell without a value."""
    values = []
    for line, cell in zip(lines, cells, strict=True):
        text = plain(cell).removesuffix("db").rstrip() if column == "cqidb" else plain(cell)
        if plain(cell) in NO_VALUE:
            values.append(math.nan)
        elif NUMBER.fullmatch(text) and math.isfinite(value := float(text.replace(",", "."))):
            values.append(value)
        else:
            raise InputError(f"row {line}: {column} {cell[:40]!r} is not a plain, finite number")
    return values


def ungrouped(cells: list[str], whole: bool) -> list[str]:
    """Without thousands separators, where the column shows that they are no decimal marks."""
    found = [_GROUPED.fullmatch(plain(cell)) for cell in cells]
    marks = {one[1] for one in found if one and not NUMBER.fullmatch(one[0])}
    if whole and (doubtful := _doubtful(cells)):
        padded = all(plain(c) in NO_VALUE or re.search("[.,]000", c) for c in cells)
        marks |= set() if padded else {plain(doubtful)[-4]}
    return [
        one[0].replace(one[1], "") if one and one[1] in marks else cell
        for one, cell in zip(found, cells, strict=True)
    ]


def _doubtful(cells: list[str]) -> str | None:
    """The first cell with a comma, or else a point, if all those cells could group thousands."""
    marked = [c for c in cells if "," in c] or [c for c in cells if "." in c]
    return marked[0] if marked and all(_GROUPED.fullmatch(plain(c)) for c in marked) else None


def mark_warnings(cells: list[str], lines: list[int], spreadsheet: bool) -> list[str]:
    """A comma that may group thousands is refused, unless a spreadsheet holds it as text."""
    cell = _doubtful(cells)
    if not spreadsheet and any("." in c for c in cells):
        cell = next((c for c in cells if "," in c), cell)
    if cell is None or ("," not in cell and all("." in c for c in cells if c)):
        return []
    problem = (
        f"row {lines[cells.index(cell)]}: the {'comma' if ',' in cell else 'point'} in "
        f"{cell[:40]!r} may mark decimals or thousands"
    )
    if "," in cell and not spreadsheet:
        raise InputError(f"{problem}; write this column with decimal points and no grouping")
    return [f"{problem}, and is taken for decimals"]
