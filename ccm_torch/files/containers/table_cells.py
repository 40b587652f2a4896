"""Numbers from the cells of a table."""

import math
import re

from ccm_torch.core.errors import InputError

NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)(e[+-]?[0-9]+)?")
NO_VALUE = ("", "nan", "na", "n/a", "#n/a", "null", "none")


def plain(cell: str) -> str:
    return cell.lower().replace("−", "-").removeprefix("'")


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


def check_decimal_marks(cells: list[str], lines: list[int]) -> None:
    """A comma may group thousands. Refuse unless the column shows that it marks decimals."""
    commas = [(line, cell) for line, cell in zip(lines, cells, strict=True) if "," in cell]
    grouped = all(re.fullmatch(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}", cell) for _, cell in commas)
    if commas and (grouped or any("." in cell for cell in cells)):
        line, cell = commas[0]
        raise InputError(
            f"row {line}: the comma in {cell[:40]!r} may mark decimals or thousands; "
            "write this column with decimal points and no grouping"
        )
