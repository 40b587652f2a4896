"""Warnings about channels that can be right as they were read, but look otherwise."""

from collections.abc import Iterator

import numpy as np

from ccm_torch.files.channels.axes import Axes, suggestions
from ccm_torch.files.containers.arrays import Array
from ccm_torch.nr.panel import ANTENNA_ORDERS, Panel

SAMPLE = 100  # trials that are looked at
ALIKE = 0.9  # of neighbouring trials; independent users stay far below
FLAT = 0.98  # and independent fades of one line of sight stay below this


def axes_warnings(name: str, array: Array, axes: Axes, guessed: bool) -> Iterator[str]:
    if not np.iscomplexobj(array) and "part" not in axes:
        parts = " If an axis of 2 holds real and imaginary parts, call it 'part' in --axes"
        yield f"'{name}' is real; were its imaginary parts lost?" + parts * (2 in array.shape)
    if guessed and {"trial", "subcarrier"} <= set(axes):
        yield (
            f"{array.shape} is read as ({', '.join(axes)}), but fits other layouts too, such as "
            "(subcarrier, symbol, rx, tx) or one with rounds or paths; name the axes with --axes"
        )
    elif guessed and "path" not in axes and name.lower().rpartition("/")[2] == "coeff":
        yield f"if '{name}' holds paths, they are now taken for trials; name a 'path' in --axes"
    elif guessed and "ue" in axes and (rows := array.shape[axes.index("ue")]) not in (1, 2, 4):
        last = axes[-1] == "trial"  # or else first, as in CsiNet's (sample, antenna, subcarrier)
        other = tuple({"ue": "trial", "trial": "subcarrier"}.get(role, role) for role in axes)
        yield (
            f"the axis of {rows} is taken for UE antennas, but may be samples or snapshots: "
            + suggestions(array, [other, axes] if last else [axes])
        )


def trial_warnings(factors: Array, covariances: bool) -> Iterator[str]:
    if len(factors) > 4:
        sample = _sample(factors)
        shapes = _sample(sample.conj().mT @ sample).reshape(len(sample), -1)
        likeness = (shapes @ shapes.conj().T).real
        usual = min(np.median(likeness[0]) + 0.01, np.inf if covariances else FLAT)
        if np.median(likeness.diagonal(1)) > max(ALIKE, usual):
            yield (
                "neighbouring trials are nearly alike; "
                "if they are subcarriers or rounds, give --axes"
            )


def layout_warnings(factors: Array, panel: Panel, antenna_order: str) -> list[str]:
    return [*_panel_warnings(factors, panel)] or order_warning(factors, panel, antenna_order)


def order_warning(factors: Array, panel: Panel, stated: str) -> list[str]:
    sample = _sample(factors)
    scores = {order: _regularity(sample, panel, order) for order in ANTENNA_ORDERS}
    best = max(scores, key=lambda order: scores[order])
    if scores[best] < scores[stated] + _chance(sample):
        return []
    return [f"the data look like antenna order {best}, not {stated}; see --antenna-order"]


def _panel_warnings(factors: Array, panel: Panel) -> Iterator[str]:
    """Power gathers in the fewest beams under the true shape of the array."""
    sample, half = _sample(factors), panel.size // 2
    shapes = {f"--panel {one}": (2, one.columns, one.rows) for one in panel.reshapings}
    if panel.rows > 1 and _steps_are_alike(sample):
        line = f"one line in a single polarisation, for which give --panel {half}x1"
        shapes[line] = (1, panel.size, 1)
    scores = {name: _gathering(sample, shape) for name, shape in shapes.items()}
    best = max(scores, key=lambda name: scores[name])
    orders = [sample[..., panel.reordering(order)] for order in ANTENNA_ORDERS]
    assumed = max(_gathering(one, (2, panel.columns, panel.rows)) for one in orders)
    if scores[best] > assumed + _chance(sample):
        yield f"a dual-polarised {panel} panel is assumed, but the data look like {best}"


def _sample(factors: Array) -> Array:
    scaled: Array = factors[:SAMPLE] / np.linalg.norm(factors[:SAMPLE], axis=(1, 2), keepdims=True)
    return scaled


def _chance(sample: Array) -> float:
    """The lead that unstructured channels can show."""
    return float(0.03 + 0.5 / np.sqrt(len(sample)))


def _steps_are_alike(factors: Array) -> bool:
    """Along a line, odd and even antennas are alike in how they follow their neighbours."""
    steps = factors[..., 1:] * factors[..., :-1].conj()
    even, odd = (steps[..., first::2].mean((1, 2)) for first in (0, 1))
    return bool(np.linalg.norm(even - odd) < 0.3 * np.linalg.norm(even + odd))


def _gathering(factors: Array, shape: tuple[int, int, int]) -> float:
    """Every shape gives as many beams, as the polarisations are kept apart."""
    grid = factors.reshape(len(factors), -1, *shape)
    power = (np.abs(np.fft.fft2(grid, (2 * shape[1], 2 * shape[2]))) ** 2).sum(1)
    shares = power / power.sum((1, 2, 3), keepdims=True)
    return float(np.mean(np.log((shares**2).sum((1, 2, 3)))))


def _regularity(factors: Array, panel: Panel, order: str) -> float:
    """In the right order, power gathers in a few directions and neighbours in a column agree."""
    grid = factors[..., panel.reordering(order)]
    grid = grid.reshape(len(factors), -1, panel.columns, panel.rows)
    power = (np.abs(np.fft.fft2(grid, (2 * panel.columns, 2 * panel.rows))) ** 2).sum(1)
    down = (grid[..., 1:] * grid[..., :-1].conj()).sum((1, 2, 3))
    return float(np.mean(np.log((power**2).sum((1, 2))) + np.abs(down)))
