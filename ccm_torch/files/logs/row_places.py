"""Which trial and which round each row of a table belongs to."""

import itertools
import math
import re
import unicodedata
from collections.abc import Iterator

import numpy as np

from ccm_torch.core.errors import InputError
from ccm_torch.files.containers.arrays import Array
from ccm_torch.files.containers.table_cells import NUMBER, numbers, plain

MAX_LOG_ROUNDS = 1_000_000


def trial_indices(
    cells: list[str] | None, lines: list[int], times: list[str] | None, warnings: list[str]
) -> tuple[tuple[str, ...], list[int]]:
    """Numbered trials are sorted by number; named ones keep their order of appearance."""
    if cells is None:
        return (), [0] * len(lines)
    for line, cell in zip(lines, cells, strict=True):
        if plain(cell) in ("", "nan", "n/a") or re.fullmatch(r"#[A-Z/0]+[!?]?", cell):
            raise InputError(f"row {line} names no trial")
    if all(NUMBER.fullmatch(plain(cell)) for cell in cells):
        values = numbers(cells, "trial", lines)
        cells = [f"{value:.17g}" for value in values]
        names = [f"{value:.17g}" for value in sorted(set(values))]
    else:
        cells = _one_spelling(cells, lines, times, warnings)
        names = list(dict.fromkeys(cells))
    index = {name: place for place, name in enumerate(names)}
    return tuple(names), [index[cell] for cell in cells]


def _one_spelling(
    cells: list[str], lines: list[int], times: list[str] | None, warnings: list[str]
) -> list[str]:
    """Names that differ only in case, spaces or accents are one user, unless both have a round."""
    rounds: dict[str, set[str]] = {}
    first_line: dict[str, int] = {}
    for place, cell in enumerate(cells):
        rounds.setdefault(cell, set()).add(times[place] if times else "")
        first_line.setdefault(cell, lines[place])
    by_key: dict[str, str] = {}
    meant = {}
    for name, own in rounds.items():
        key = re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", name).casefold())
        other = by_key.setdefault(key, name)
        meant[name] = name if own & rounds[other] else other
        if other != name:
            verdict = "the same user as" if meant[name] == other else "another user than"
            warnings.append(f"row {first_line[name]}: {name!r} is taken for {verdict} {other!r}")
            rounds[meant[name]] |= own
    users = {name: rounds[name] for name in meant.values()}
    for name, other in _complements(users):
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
    shape: tuple[int, ...], places: list[list[int]], lines: list[int], hint: str = ""
) -> Array:
    """The row that stands at each trial, round and perhaps subband; 0 where none does."""
    where = np.zeros(shape, int)
    what = "trial and round" if len(shape) == 2 else "trial, round and subband"
    for line, place in zip(lines, zip(*places, strict=True), strict=True):
        if where[place]:
            raise InputError(f"row {line} repeats the {what} of row {where[place]}{hint}")
        where[place] = line
    return where


def rounds_by_row(trials: list[int]) -> list[int]:
    counts, rounds = dict.fromkeys(trials, -1), []
    for trial in trials:
        counts[trial] += 1
        rounds.append(counts[trial])
    return rounds


def rounds_by_number(cells: list[str], lines: list[int], first: int | None) -> list[int]:
    """From `first`; if that is not given, from 1, or from 0 if there is a round 0."""
    values = _whole(cells, "round", lines)
    return _counted(values, min(1, *values) if first is None else first, 1, "round", lines)


def rounds_by_slot(cells: list[str], lines: list[int], first: int | None) -> list[int]:
    """Reports are periodic, so the period is what divides every gap."""
    values = _whole(cells, "slot", lines)
    start = min(values) if first is None else first
    return _counted(
        values, start, math.gcd(*(value - start for value in values)) or 1, "slot", lines
    )


def _whole(cells: list[str], column: str, lines: list[int]) -> list[int]:
    values = numbers(cells, column, lines)
    for line, value in zip(lines, values, strict=True):
        if not (value >= 0 and value.is_integer()):
            raise InputError(f"row {line}: the {column} must be a whole number, at least 0")
    return [int(value) for value in values]


def _counted(
    values: list[int], first: int, period: int, column: str, lines: list[int]
) -> list[int]:
    rounds = [(value - first) // period for value in values]
    for line, value, round_ in zip(lines, values, rounds, strict=True):
        if not 0 <= round_ < MAX_LOG_ROUNDS:
            raise InputError(
                f"row {line}: {column} {value} is before the first pilot's, {first}, or over "
                f"{MAX_LOG_ROUNDS:,} rounds after it; see --first-round"
            )
    return rounds
