"""Reports that take a row of a table per subband, and perhaps one for the whole band."""

import math

import numpy as np

from ccm_torch.core.errors import InputError
from ccm_torch.core.limits import MAX_RESULT_ENTRIES, MAX_SUBBANDS, check_limit
from ccm_torch.files.containers.arrays import Array
from ccm_torch.files.containers.table_cells import NO_VALUE, numbers, plain
from ccm_torch.files.logs.fields import PMI_PARTS
from ccm_torch.files.logs.row_places import lines_by_place

_WIDEBAND = (*NO_VALUE, "wb", "wideband", "-1")


def subband_grids(
    cells: list[str],
    values: dict[str, Array],
    trials: Array,
    rounds: Array,
    lines: list[int],
) -> tuple[Array, dict[str, Array], dict[str, Array]]:
    """Each report's row, its wideband fields, and its fields by subband.

    What the subbands share may stand in every row, or in any one.
    """
    found = np.array(numbers(["" if plain(c) in _WIDEBAND else c for c in cells], "subband", lines))
    named = np.unique(found[~np.isnan(found)])
    if not len(named):
        raise InputError("every row is for the whole band; leave out --subbands")
    if (np.diff(named) != 1).any() or named[0] not in (0, 1):
        raise InputError("the subbands must be numbered from 0 or 1, without a gap")
    check_limit("subbands", len(named), MAX_SUBBANDS)
    places = np.where(np.isnan(found), len(named), found - named[0]).astype(int)
    shape = (int(trials.max()) + 1, int(rounds.max()) + 1, len(named) + 1)
    check_limit("trials × rounds × subbands", math.prod(shape), MAX_RESULT_ENTRIES)
    rows = lines_by_place(shape, [trials, rounds, places], lines)
    where = rows.max(2)

    wideband, by_subband = {}, {}
    for column, given in values.items():
        grid = np.full(shape, np.nan)
        grid[trials, rounds, places] = given
        shared = np.fmax.reduce(grid, 2)
        if column == "subbandcqi":
            by_subband["cqi"] = grid[..., :-1]
        elif column in ("pmi", "x1", *PMI_PARTS):
            own = grid[..., :-1]
            inherits = np.isnan(own) & (column not in ("pmi", "i2"))
            by_subband[column], wideband[column] = (
                np.where(inherits, shared[..., None], own),
                shared,
            )
        elif (differ := shared > np.fmin.reduce(grid, 2)).any():
            raise InputError(
                f"row {where[differ][0]}: its report has several values of {column}, which is "
                "one for the band; a subband's own CQI goes in a column 'subband_cqi'"
            )
        else:
            wideband[column] = shared
    _check_subbands(rows, by_subband, wideband, int(named[0]))
    return where, wideband, by_subband


def _check_subbands(
    rows: Array, by_subband: dict[str, Array], wideband: dict[str, Array], first: int
) -> None:
    given: Array = ~np.all(np.isnan(by_subband.get("cqi", rows * np.nan)), axis=(0, 1))
    if given[1:].any() and not given[0]:
        raise InputError(
            f"subband {first} has no subband_cqi; if its rows are for the whole band, call it 'wb'"
        )
    used: Array = ~np.all(np.isnan([*by_subband.values()]), axis=(0, 3))
    layered = wideband.get("ri", rows[..., 0] * 0) > 1
    used &= ~layered
    for name in by_subband.keys() & {"pmi", "i2"}:
        lacking = np.isnan(by_subband[name]).all(2) & ~np.isnan(wideband[name]) & ~layered
        for row in rows.max(2)[lacking]:
            raise InputError(f"row {row}: its report has a wideband {name}, but none per subband")
    for trial, round_, subband in np.argwhere(used[..., None] & (rows[..., :-1] == 0)):
        raise InputError(
            f"row {rows[trial, round_].max()}: its report has no row for subband {subband + first}"
        )
