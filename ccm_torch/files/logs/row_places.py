"""Which user each row of a table belongs to."""

import itertools
import re
import unicodedata
from collections.abc import Callable, Hashable, Iterator
from decimal import Decimal
from typing import Any

import numpy as np

from ccm_torch.core.errors import InputError
from ccm_torch.files.containers.arrays import Array
from ccm_torch.files.containers.table_cells import plain, ungrouped

# An exponent needs its sign, or the RNTI 4e21 would be a number.
_DECIMAL = re.compile(r"[+-]?(\d{1,40}([.,]\d*)?|[.,]\d+)(e[+-]\d{1,3})?")
FEW_USERS = 200  # among more, short names are too alike to compare


def trial_indices(
    cells: list[str] | None, lines: list[int], times: list[str] | None, warnings: list[str]
) -> tuple[tuple[str, ...], Array]:
    """Names stay as written. Numbered trials are sorted; others keep their order of appearance."""
    if cells is None:
        return (), np.zeros(len(lines), int)
    for line, cell in zip(lines, cells, strict=True):
        if plain(cell) in ("", "nan", "n/a") or re.fullmatch(r"#[A-Z/0]+[!?]?", cell):
            raise InputError(f"row {line} names no trial")
    bare = dict(zip(cells, map(plain, ungrouped(cells, whole=True)), strict=True))
    numbered = all(map(_DECIMAL.fullmatch, bare.values()))
    key: Any = (lambda name: Decimal(bare[name].replace(",", "."))) if numbered else _letters
    cells = _one_spelling(cells, lines, times, key, warnings)
    names = sorted(dict.fromkeys(cells), key=key if numbered else lambda _: 0)
    index = {name: place for place, name in enumerate(names)}
    # NumPy writes trial 1 as 1.000000000000000000e+00.
    names = [f"{float(x):.17g}" if re.fullmatch(r"\d\.\d{18}e[+-]\d+", x) else x for x in names]
    return tuple(names), np.array([index[cell] for cell in cells])


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", name).casefold())


def _one_spelling(
    cells: list[str],
    lines: list[int],
    times: list[str] | None,
    key: Callable[[str], Hashable],
    warnings: list[str],
) -> list[str]:
    """Names with the same `key` are one user, unless both have a round."""
    rounds: dict[str, set[str]] = {}
    first_line: dict[str, int] = {}
    for place, cell in enumerate(cells):
        rounds.setdefault(cell, set()).add(times[place] if times else "")
        first_line.setdefault(cell, lines[place])
    by_key, meant = dict[Hashable, str](), {}
    for name, own in rounds.items():
        other = by_key.setdefault(key(name), name)
        meant[name] = name if own & rounds[other] and (times or key is _letters) else other
        if other != name:
            verdict = "the same user as" if meant[name] == other else "another user than"
            warnings.append(f"row {first_line[name]}: {name!r} is taken for {verdict} {other!r}")
            rounds[meant[name]] |= own
    users = {name: rounds[name] for name in meant.values()}
    for name, other in _complements(users) if key is _letters and len(users) <= FEW_USERS else ():
        warnings.append(
            f"row {first_line[name]}: {name!r} is taken for a user of its own, but has only "
            f"rounds that {other!r} lacks; are they two spellings?"
        )
    return [meant[cell] for cell in cells]


def _complements(users: dict[str, set[str]]) -> Iterator[tuple[str, str]]:
    """Names with few rounds, each with another that has none of those."""
    most = max(map(len, users.values()))
    for name, own in users.items():
        if 2 * len(own) <= most:
            others = (other for other, theirs in users.items() if not own & theirs)
            yield from ((name, other) for other in itertools.islice(others, 1))


def lines_by_place(
    shape: tuple[int, ...], places: list[Array], lines: list[int], hint: str = ""
) -> Array:
    """The row that stands at each trial, round and perhaps subband; 0 where none does."""
    where = np.zeros(shape, int)
    what = "trial and round" if len(shape) == 2 else "trial, round and subband"
    for line, place in zip(lines, zip(*places, strict=True), strict=True):
        if where[place]:
            raise InputError(f"row {line} repeats the {what} of row {where[place]}{hint}")
        where[place] = line
    return where
