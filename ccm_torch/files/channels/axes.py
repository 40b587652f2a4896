"""Working out what each axis of a channel array stands for."""

import itertools
import math

import numpy as np

from ccm_torch.core.errors import InputError, unknown_name
from ccm_torch.files.containers.arrays import Array

ROLES = ("cell", "trial", "round", "subcarrier", "ue", "antenna", "part", "path", "1")
_SYNONYMS = {
    **dict.fromkeys(("trials", "batch", "user", "users", "drop", "sample"), "trial"),
    "cells": "cell",
    **dict.fromkeys(("rounds", "time", "snapshot", "snapshots"), "round"),
    **dict.fromkeys(("subcarriers", "freq", "frequency", "symbol", "symbols"), "subcarrier"),
    **dict.fromkeys(("rx", "rx_ant"), "ue"),
    **dict.fromkeys(("antennas", "tx", "tx_ant", "bs"), "antenna"),
    **dict.fromkeys(("paths", "cluster", "tap"), "path"),
}
LARGEST_GUESSED_UE = 8  # a longer axis is not taken for UE antennas unless --axes says so
SKEW = 1e-4  # up to which a matrix counts as Hermitian

Axes = tuple[str, ...]


def role_of(word: str) -> str:
    return _SYNONYMS.get(word, word)


def parse_axes(text: str, shape: tuple[int, ...], antennas: int) -> Axes:
    """A role per axis. Axes of length 1 may be left out."""
    given = [word.strip() for word in text.lower().split(",")]
    words = [*map(role_of, given)]
    if "cell" in words and {"user", "users"} & set(given):  # then each drop has its own cells
        words = ["cell" if role_of(x) == "trial" and "user" not in x else role_of(x) for x in given]
    for word in words:
        if word not in ROLES:
            raise unknown_name("axis", word, ROLES)
    if len(words) != len(shape):
        if len(words) != sum(size > 1 for size in shape):
            raise InputError(f"--axes names {len(words)} axes, but the array has shape {shape}")
        remaining = iter(words)
        words = [next(remaining) if size > 1 else "1" for size in shape]
    sizes = [size for word, size in zip(words, shape, strict=True) if word == "antenna"]
    if math.prod(sizes) != antennas and (sizes != [antennas] * 2 or "ue" in words):
        raise InputError(
            f"--axes must name as 'antenna' the axes that hold the {antennas} antennas, not "
            f"{' × '.join(map(str, sizes)) or 'none'}, or both axes of a covariance, with no 'ue'; "
            "for another array size set --panel"
        )
    for once in ("part", "round", "path"):
        if words.count(once) > 1:
            raise InputError(f"--axes can name '{once}' only once")
    for word, size in zip(words, shape, strict=True):
        if size != (expected := {"part": 2, "1": 1}.get(word, size)):
            raise InputError(f"--axes: the '{word}' axis has {size} entries, not {expected}")
    return tuple(words)


def joined(array: Array, axes: Axes, antennas: int) -> tuple[Array, Axes]:
    """Antennas over several axes, such as row and column, are counted with the last fastest."""
    own = [axis for axis, role in enumerate(axes) if role == "antenna"]
    if len(own) == 1 or math.prod(array.shape[axis] for axis in own) != antennas:
        return array, axes
    moved = np.moveaxis(array, own, range(-len(own), 0))
    others = (role for role in axes if role != "antenna")
    return moved.reshape(*moved.shape[: -len(own)], antennas), (*others, "antenna")


def guess_axes(array: Array, antennas: int, from_matlab: bool, stacked: bool = False) -> Axes:
    """The one reading that fits. Trials come first or last, and `part` is never guessed."""
    readings = _readings(array, antennas)
    if stacked:  # its members are the trials, and each is a usual matrix
        from_matlab, first = False, "trial" if len(array) > 1 else "1"
        readings = [r for r in readings if r[0] == first and "trial" not in r[1:]] or readings
    if len(readings) > 1:
        readings = [
            r for r in readings if _is_conventional(r, array.shape, from_matlab)
        ] or readings
    if len(readings) == 1:
        return readings[0]
    if not readings:
        raise InputError(
            f"cannot tell what the axes of shape {array.shape} are; name them with --axes, from: "
            + ", ".join(ROLES[:-1])
        )
    readings.sort(key=lambda reading: reading[-1 if from_matlab else 0] != "trial")
    raise InputError(
        f"shape {array.shape} can be read in more than one way: {suggestions(array, readings)}"
    )


def suggestions(array: Array, readings: list[Axes]) -> str:
    """With the roles that are never guessed."""
    if not np.iscomplexobj(array) and 2 in array.shape:
        place = array.ndim - 1 - array.shape[::-1].index(2)
        readings = [(*readings[0][:place], "part", *readings[0][place + 1 :]), *readings]
    first = readings[0]
    spare = next((role for role in ("subcarrier", "ue") if role in first), "")
    moving = tuple("round" if role == spare else role for role in first)
    options = dict.fromkeys([first, moving, *readings[1:3]])
    return "give " + " or ".join(f"--axes {','.join(reading)}" for reading in options)


def _readings(array: Array, antennas: int) -> list[Axes]:
    long = [axis for axis, size in enumerate(array.shape) if size > 1]
    sized = [axis for axis in long if array.shape[axis] == antennas]
    if len(long) > 4:
        return []
    pairs = list(itertools.combinations(sized, 2))
    covariances = [pair for pair in pairs if _mostly_hermitian(array, *pair)]
    choices: list[tuple[int, ...]] = [*covariances] or [*((axis,) for axis in sized), *pairs]
    readings = []
    for chosen in choices:
        others = [axis for axis in long if axis not in chosen]
        for roles in _other_roles(len(others), covariance=len(chosen) == 2):
            named = dict(zip(others, roles, strict=True)) | dict.fromkeys(chosen, "antenna")
            if all(_is_plausible(role, axis, others, array) for axis, role in named.items()):
                readings.append(tuple(named.get(axis, "1") for axis in range(array.ndim)))
    return readings


def _other_roles(count: int, covariance: bool) -> list[tuple[str, ...]]:
    if covariance:
        return list(itertools.permutations(("trial", "subcarrier")[:count], count))
    if count == 1:
        return [("trial",), ("ue",)]
    roles = list(itertools.permutations(("trial", "ue", "subcarrier")[:count]))
    return [*roles, ("trial", "subcarrier"), ("subcarrier", "trial")] if count == 2 else roles


def _is_plausible(role: str, axis: int, others: list[int], array: Array) -> bool:
    size: int = array.shape[axis]
    if role == "trial":
        return axis in (others[0], others[-1])
    if role == "subcarrier":
        return size > 4
    return role != "ue" or size <= LARGEST_GUESSED_UE


def _mostly_hermitian(array: Array, first: int, second: int) -> bool:
    """Judged on the typical matrix, so that one bad trial is reported as such later."""
    matrices = np.moveaxis(array, (first, second), (-2, -1)).reshape(-1, *[array.shape[first]] * 2)
    sample = np.nan_to_num(matrices[:64].astype(complex))
    skew = np.abs(sample - sample.conj().swapaxes(1, 2)).max((1, 2))
    return bool(np.mean(skew <= SKEW * np.abs(sample).max((1, 2))) >= 0.5)


def _is_conventional(reading: Axes, shape: tuple[int, ...], from_matlab: bool) -> bool:
    """Whether H stands as (UE antennas, antennas), with the trials before or after it.

    That settles small cases such as (4, 2, 32). Where the trials or the UE's antennas are a
    singleton, the trials are at their usual end: last for MATLAB and first otherwise.
    """
    roles, usual_end = [role for role in reading if role != "1"], -1 if from_matlab else 0
    if "subcarrier" in roles:
        return False
    if "trial" not in roles:
        return len(shape) > 2 and shape[usual_end] == 1
    if "ue" not in roles:
        return len(shape) > 2 and reading[usual_end] == "trial"
    return roles in (["trial", "ue", "antenna"], ["ue", "antenna", "trial"])


def arrange(array: Array, axes: Axes) -> Array:
    """As complex (trials, rounds, subcarriers, UE antennas or antennas, antennas)."""
    order = sorted(range(array.ndim), key=lambda axis: ROLES.index(axes[axis]))
    sizes = dict.fromkeys(ROLES, 1)
    for role, size in zip(axes, array.shape, strict=True):
        sizes[role] *= size
    antennas = array.shape[axes.index("antenna")]
    outer = (sizes["cell"] * sizes["trial"], sizes["round"], sizes["subcarrier"])
    shaped = array.transpose(order).reshape(*outer, -1, antennas, sizes["part"])
    return shaped[..., 0] + 1j * shaped[..., 1] if "part" in axes else shaped[..., 0]
