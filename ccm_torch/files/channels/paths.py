"""Paths with their delays, as QuaDRiGa and Sionna give them, turned into frequency responses."""

import numpy as np

from ccm_torch.core.errors import InputError
from ccm_torch.files.channels.axes import Axes
from ccm_torch.files.containers.arrays import Array, ArrayFile

SUBCARRIERS = 48
_DELAY_NAMES = ("delay", "delays", "tau", "toa")


def is_delay(name: str) -> bool:
    return name.lower().rpartition("/")[2] in _DELAY_NAMES


def delays_beside(file: ArrayFile, name: str) -> Array | None:
    folder = name.rpartition("/")[0]
    found = [
        x for key, x in file.variables.items() if is_delay(key) and key.rpartition("/")[0] == folder
    ]
    return found[0] if len(found) == 1 and not is_delay(name) else None


def path_axes(array: Array, delays: Array, antennas: int, stacked: bool) -> Axes | None:
    """The roles in QuaDRiGa's layout, Sionna's or its ray tracer's; None if it is none of them."""
    front, shape = ("trial",) * stacked, array.shape[stacked:]
    layouts: dict[int, list[Axes]] = {
        3: [("ue", "antenna", "path")],
        4: [("ue", "antenna", "path", "time"), ("trial", "ue", "antenna", "path")],
        6: [("trial", "ue", "trial", "antenna", "path", "time")],
        7: [("trial", "trial", "ue", "trial", "antenna", "path", "time")],
    }
    for layout in layouts.get(len(shape), []):
        sizes = dict(zip(layout, shape, strict=True))
        if (
            sizes["antenna"] == antennas
            and _aligned(delays, array.shape, front + layout) is not None
        ):
            if sizes.get("time", 1) > 1:
                stem = ",".join(front + layout[:-1])
                raise InputError(
                    f"it has paths at {sizes['time']} times: "
                    f"give --axes {stem},round for a channel "
                    "that moves, or end that in 'trial' for separate channels "
                    "or 'symbol' for a mean"
                )
            return tuple("1" if role == "time" else role for role in front + layout)
    return None


def frequency_response(
    array: Array, axes: Axes, delays: Array | None, bandwidth_hz: float
) -> tuple[Array, Axes]:
    """With subcarriers in place of the paths. Without a bandwidth there is one, at the carrier."""
    place = axes.index("path")
    roles = (*axes[:place], "subcarrier", *axes[place + 1 :])
    if not bandwidth_hz:
        return array.sum(place, keepdims=True), roles
    aligned = None if delays is None else _aligned(delays, array.shape, axes)
    if aligned is None or "part" in axes:
        raise InputError(
            "--bandwidth-mhz needs complex paths with a 'delay' or 'tau' that fits them"
        )
    if np.abs(aligned[aligned != -1]).max(initial=0) > 1e-3:  # Sionna marks a missing path with −1
        raise InputError("its delays are over a millisecond; give them in seconds")
    offsets = ((np.arange(SUBCARRIERS) + 0.5) / SUBCARRIERS - 0.5) * bandwidth_hz
    bands = [(array * np.exp(-2j * np.pi * aligned.real * f)).sum(place) for f in offsets]
    return np.stack(bands, place), roles


def _aligned(delays: Array, shape: tuple[int, ...], axes: Axes) -> Array | None:
    """`delays` broadcast against the paths. They may leave out the antennas, the time, or more."""
    antennas, times = {"ue", "antenna"}, {"time", "round", "subcarrier"}
    for left_out in (set(), times, antennas, antennas | times, {*axes} - {"path"}):
        sizes = [1 if role in left_out else size for role, size in zip(axes, shape, strict=True)]
        if [n for n in sizes if n > 1] == [n for n in delays.shape if n > 1]:
            return delays.reshape(sizes)
    return None
