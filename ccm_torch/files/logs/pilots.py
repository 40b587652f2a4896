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


def match_pilots(
    stored: Array, reports: Columns, axes: str | None
) -> tuple[Array, Columns, list[str]]:
    """Pilots as (trials, rounds, antennas, ports). Without a trial axis, all trials share them."""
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
    sound = [fit for fit in fits if fit[1].shape[3] in PORT_LAYOUTS and fit[1].shape[2] % 2 == 0]
    (layout, pilots, reports), *others = sound or fits
    warnings = [
        f"Q {stored.shape} is read as ({', '.join(layout)}), "
        f"but also fits --pilot-axes {','.join(other)}"
        for other, _, _ in others
    ]
    warnings += _doubts(reports, pilots)
    trials, rounds = reports.cqi.shape
    return (
        np.broadcast_to(pilots[:, :rounds], (trials, rounds, *pilots.shape[2:])),
        reports,
        warnings,
    )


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
    """Where a lost report could have moved the others on to the wrong pilots."""
    if not np.iscomplexobj(pilots) or not pilots.imag.any():
        yield "the pilots are real; were their imaginary parts lost?"
    if reports.lines is None:
        return
    sent, rounds = pilots.shape[1], reports.cqi.shape[1]
    if reports.numbering == "row" and (fewest := int((reports.lines > 0).sum(1).min())) < sent:
        yield (
            f"a trial has {fewest} rows for {sent} pilots, and no column says which round each is; "
            "they are taken for the first, so add a column 'round' if a report was lost"
        )
    if reports.numbering == "guess" and rounds < sent:
        yield (
            f"the rounds end at {rounds}, but there are {sent} pilots; round 1 is taken for the "
            "first pilot, so give --first-round 0 if they count from 0, or else --first-round 1"
        )
    if reports.numbering == "slot" and rounds < sent:
        yield (
            f"the slots span {rounds} rounds, but there are {sent} pilots; the earliest slot is "
            "taken for the first pilot, so give that pilot's slot as --first-round"
        )
    named = [name for name in reports.trial_names if not name.replace(".", "").isdigit()]
    if len(pilots) > 1 and named and named != sorted(named):
        yield f"users meet the pilots in their order of appearance: {', '.join(named[:4])}, …"
