"""The pilots of a log, and which report each belongs to."""

from collections.abc import Iterator

import numpy as np

from ccm_torch.core.errors import InputError, unknown_name
from ccm_torch.files.containers.arrays import Array, ArrayFile
from ccm_torch.files.logs.columns import Columns
from ccm_torch.nr.panel import PORT_LAYOUTS

ROLES = ("trial", "round", "antenna", "port")
# Ours first; then MATLAB's, where the matrix comes before what it is one of.
_LAYOUTS: dict[int, list[tuple[str, ...]]] = {
    2: [("antenna", "port")],
    3: [("round", "antenna", "port"), ("antenna", "port", "round")],
    4: [ROLES, ("antenna", "port", "round", "trial")],
}


def pilot_array(file: ArrayFile) -> Array:
    named = file.find("q")
    stacks = [array for array in file.variables.values() if array.ndim in (3, 4)]
    if named is None and len(stacks) != 1:
        raise InputError(f"{file.path} has no pilots 'Q' (it holds {file.listing()})")
    return stacks[0] if named is None else named


def pilot_count(stored: Array, axes: str | None, trials: int) -> int:
    """The rounds, in the likeliest layout for so many trials."""
    layouts = [_named(axes, stored)] if axes else _LAYOUTS.get(stored.ndim, [])
    shapes = [_arranged(stored, layout).shape for layout in layouts]
    if not shapes:
        raise InputError(f"Q has shape {stored.shape}, not ([trials,] rounds, antennas, ports)")
    return int(max(shapes, key=lambda x: (x[0] in (1, trials), x[2] >= x[3], _is_sound(x)))[1])


def _is_sound(shape: tuple[int, ...]) -> bool:
    return shape[3] in PORT_LAYOUTS and shape[2] % 2 == 0


def match_pilots(
    stored: Array, reports: Columns, axes: str | None
) -> tuple[Array, Columns, list[str]]:
    """Pilots as (trials, rounds, antennas, ports), with one trial where all share them."""
    layouts = [_named(axes, stored)] if axes else _LAYOUTS.get(stored.ndim, [])
    fits = [
        (layout, pilots, turned)
        for layout in layouts
        if (turned := _fitted(pilots := _arranged(stored, layout), reports))
    ]
    trials, rounds = reports.cqi.shape
    if not fits:
        raise InputError(
            f"Q has shape {stored.shape}, but the reports of {trials} trials and {rounds} rounds "
            f"need ([{trials},] {rounds}, antennas, ports); see --pilot-axes"
            + ", --first-round"
            * (reports.lines is not None)
        )
    sound = [fit for fit in fits if _is_sound(fit[1].shape)]
    (layout, pilots, reports), *others = sound or fits
    warnings = [
        f"Q {stored.shape} is read as ({', '.join(layout)}), "
        f"but also fits --pilot-axes {','.join(other)}"
        for other, _, _ in others
    ]
    return pilots[:, : reports.cqi.shape[1]], reports, [*warnings, *_doubts(reports, pilots)]


def _named(axes: str, stored: Array) -> tuple[str, ...]:
    words = tuple(word.strip().removesuffix("s") for word in axes.lower().split(","))
    for word in words:
        if word not in ROLES:
            raise unknown_name("pilot axis", word, ROLES)
    if not len(set(words)) == len(words) == stored.ndim or {"antenna", "port"} - set(words):
        raise InputError(
            f"--pilot-axes must name each axis of {stored.shape} once, "
            "'antenna' and 'port' among them"
        )
    return words


def _arranged(stored: Array, layout: tuple[str, ...]) -> Array:
    missing = [role for role in ROLES if role not in layout]
    padded = stored.reshape(stored.shape + (1,) * len(missing))
    return padded.transpose([[*layout, *missing].index(role) for role in ROLES])


def _fitted(pilots: Array, reports: Columns) -> Columns | None:
    """The reports as they fit those pilots: MATLAB's may have the rounds first."""
    if pilots.shape[2] < pilots.shape[3]:
        return None
    table = reports.lines is not None
    for option in (reports,) if table else (reports, reports.transposed()):
        trials, rounds = option.cqi.shape
        enough = pilots.shape[1] >= rounds if table else pilots.shape[1] == rounds
        if enough and pilots.shape[0] in (1, trials):
            return option
    return None


def _doubts(reports: Columns, pilots: Array) -> Iterator[str]:
    if not np.iscomplexobj(pilots) or not pilots.imag.any():
        yield "the pilots are real; were their imaginary parts lost?"
    named = [name for name in reports.trial_names if not name.replace(".", "").isdigit()]
    if len(pilots) > 1 and named and list(reports.trial_names) != sorted(reports.trial_names):
        order = ", ".join(reports.trial_names[:4])
        yield f"users meet the pilots in this order: {order}, …"
