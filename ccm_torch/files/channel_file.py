"""A user's channels or covariances, checked and brought into our conventions."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ccm_torch.core.errors import InputError
from ccm_torch.core.limits import MAX_TRIALS, MAX_UE_ANTENNAS, check_limit
from ccm_torch.files.arrays import Array, ArrayFile, read_arrays
from ccm_torch.files.axes import HERMITIAN_TOLERANCE, arrange, guess_axes, parse_axes
from ccm_torch.nr.panel import ANTENNA_ORDERS, Panel

DEFINITENESS_TOLERANCE = 1e-5  # single precision leaves eigenvalues of about −1e-7


@dataclass(frozen=True)
class ChannelFile:
    factors: Array  # (trials, rows, antennas), with C = FᴴF, each at an arbitrary scale
    ue_antennas: int | None  # unknown for covariances
    narrowband: bool
    digest: str  # of the numbers as stored, which no library version or processor changes
    reading: str  # how the file was understood
    warnings: tuple[str, ...]


def read_channel_file(
    path: Path,
    panel: Panel,
    *,
    variable: str | None = None,
    axes: str | None = None,
    antenna_order: str = "vhp",
    ue_antennas: int | None = None,
) -> ChannelFile:
    file = read_arrays(path)
    name = variable or _only_candidate(file, panel.size)
    array = file.named(name)
    try:
        if panel.size not in array.shape or not array.size:
            raise InputError(
                f"shape {array.shape} holds no trials of {panel.size} antennas; set --panel"
            )
        roles = (
            parse_axes(axes, array.shape, panel.size)
            if axes
            else guess_axes(array, panel.size, file.from_matlab)
        )
        values = arrange(array, roles)
        check_limit("trials", len(values), MAX_TRIALS)
        covariances = roles.count("antenna") == 2
        if not covariances:
            values = _first_rows(values, ue_antennas)
        values = _normalised(values)
        factors = _factorise(values.mean(1)) if covariances else _stack_subcarriers(values)
    except InputError as error:
        raise InputError(f"{path}, variable '{name}': {error}") from None

    subcarriers, rows = values.shape[1:3]
    reading = (
        f"{path.name}: '{name}' {array.shape} as ({', '.join(roles)}): {len(values)} "
        + ("covariances" if covariances else f"channels to {rows} UE antennas")
        + (f", averaged over {subcarriers} subcarriers" if subcarriers > 1 else "")
        + f", antenna order {antenna_order}"
    )
    warnings = order_warning(factors, panel, antenna_order)
    if not np.iscomplexobj(array) and "part" not in roles:
        warnings.append(f"'{name}' is real; were its imaginary parts lost?")
    return ChannelFile(
        factors=np.ascontiguousarray(factors[..., panel.reordering(antenna_order)]),
        ue_antennas=None if covariances else rows,
        narrowband=not covariances and subcarriers == 1,
        digest=hashlib.sha256(array.tobytes()).hexdigest(),
        reading=reading,
        warnings=tuple(warnings),
    )


def _only_candidate(file: ArrayFile, antennas: int) -> str:
    fitting = [name for name, array in file.variables.items() if antennas in array.shape]
    # A bare real vector is a list of positions or the like, not a channel.
    likely = [
        name
        for name in fitting
        if np.iscomplexobj(file.variables[name]) or file.variables[name].size > antennas
    ]
    fitting = likely or fitting
    if not fitting:
        raise InputError(
            f"{file.path} has no array with an axis of {antennas} antennas "
            f"(it holds {file.listing()}); for another array size set --panel"
        )
    if len(fitting) > 1:
        raise InputError(
            f"{file.path}: {', '.join(fitting)} could each be the channels; choose with --variable"
        )
    return fitting[0]


def _first_rows(values: Array, ue_antennas: int | None) -> Array:
    if ue_antennas and ue_antennas > values.shape[2]:
        raise InputError(f"--ue-antennas is {ue_antennas}, but the file has {values.shape[2]}")
    values = values[:, :, :ue_antennas]
    check_limit("UE antennas", values.shape[2], MAX_UE_ANTENNAS)
    return values


def _refuse_first(bad: Array | np.bool, problem: str) -> None:
    if bad.any():
        raise InputError(f"trial {bad.argmax()} (counting from 0) {problem}")


def _normalised(values: Array) -> Array:
    _refuse_first(~np.isfinite(values).all((1, 2, 3)), "holds NaN or infinity")
    values = values.astype(np.complex128)
    peak = np.abs(values).max((1, 2, 3), keepdims=True)
    _refuse_first(peak.ravel() == 0, "is all zero")
    scaled: Array = values / peak
    return scaled


def _factorise(covariances: Array) -> Array:
    skew = np.abs(covariances - covariances.conj().mT).max((1, 2))
    _refuse_first(skew > HERMITIAN_TOLERANCE, "is a covariance that is not Hermitian")
    values, vectors = np.linalg.eigh((covariances + covariances.conj().mT) / 2)
    _refuse_first(
        values[:, 0] <= -DEFINITENESS_TOLERANCE * values[:, -1],
        "is a covariance that is not positive semidefinite",
    )
    factors: Array = np.sqrt(values.clip(min=0))[..., None] * vectors.conj().mT
    return factors


def _stack_subcarriers(values: Array) -> Array:
    """Rows whose FᴴF sums over the subcarriers; never more rows than antennas."""
    trials, subcarriers, rows, antennas = values.shape
    stacked = values.reshape(trials, subcarriers * rows, antennas)
    return np.linalg.qr(stacked).R if stacked.shape[1] > antennas else stacked


def order_warning(factors: Array, panel: Panel, stated: str) -> list[str]:
    sample = factors[:100] / np.linalg.norm(factors[:100], axis=(1, 2), keepdims=True)
    scores = {order: _regularity(sample, panel, order) for order in ANTENNA_ORDERS}
    best = max(scores, key=lambda order: scores[order])
    chance = 0.03 + 0.5 / np.sqrt(len(sample))  # the lead that unstructured channels can show
    if scores[best] < scores[stated] + chance:
        return []
    return [f"the data look like antenna order {best}, not {stated}; see --antenna-order"]


def _regularity(factors: Array, panel: Panel, order: str) -> float:
    """In the right order, power gathers in a few directions and neighbours in a column agree."""
    grid = factors[..., panel.reordering(order)]
    grid = grid.reshape(len(factors), -1, panel.columns, panel.rows)
    power = (np.abs(np.fft.fft2(grid, (2 * panel.columns, 2 * panel.rows))) ** 2).sum(1)
    down = (grid[..., 1:] * grid[..., :-1].conj()).sum((1, 2, 3))
    return float(np.mean(np.log((power**2).sum((1, 2))) + np.abs(down)))
