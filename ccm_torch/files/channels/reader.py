"""A user's channels or covariances, checked and brought into our conventions."""

import hashlib
import itertools
import math
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ccm_torch.core.errors import InputError
from ccm_torch.core.limits import MAX_TRIALS, MAX_UE_ANTENNAS, check_limit
from ccm_torch.files.channels.axes import SKEW, Axes, arrange, guess_axes, joined, parse_axes
from ccm_torch.files.channels.paths import delays_beside, frequency_response, is_delay, path_axes
from ccm_torch.files.channels.review import axes_warnings, layout_warnings, trial_warnings
from ccm_torch.files.containers.arrays import Array, ArrayFile, read_arrays
from ccm_torch.nr.panel import Panel

DEFINITENESS_TOLERANCE = 1e-5  # single precision leaves eigenvalues of about −1e-7


class AllZeroError(InputError):
    pass


@dataclass(frozen=True)
class ChannelFile:
    factors: Array  # (trials, rounds, rows, antennas), with C = FᴴF, each trial at its own scale
    responses: Array | None  # by subcarrier and UE antenna, where those are not the rows of F
    subcarriers: int
    kept: Array  # per trial of the file: whether it is not all zero
    ue_antennas: int | None  # unknown for covariances
    narrowband: bool
    digest: str  # of the numbers as stored, which no library version or processor changes
    reading: str  # how the file was understood
    warnings: tuple[str, ...]
    group: int | None  # trials in a cell, or else on the last of several trial axes
    trial_names: tuple[str, ...]  # in the output of `ccm estimate`


def read_channel_file(
    path: Path,
    panel: Panel,
    *,
    variable: str | None = None,
    axes: str | None = None,
    antenna_order: str = "vhp",
    ue_antennas: int | None = None,
    bandwidth_hz: float = 0.0,
    gaps: bool = False,
) -> ChannelFile:
    """With `gaps`, a trial is kept unless all its snapshots are zero."""
    file = read_arrays(path)
    name = variable or _only_candidate(file, panel.size, bool(axes))
    array, delays = file.named(name), delays_beside(file, name)
    try:
        shape, stored = array.shape, _roles(file, name, delays, axes, panel.size)
        array, roles = joined(array, stored, panel.size)
        if delays is not None and delays.shape == shape:
            delays = joined(delays, stored, panel.size)[0]
        if bandwidth_hz and "path" not in roles:
            raise InputError("--bandwidth-mhz applies only to a model, or to paths with delays")
        response = (
            frequency_response(array, roles, delays, bandwidth_hz)
            if "path" in roles
            else (array, roles)
        )
        values = arrange(*response)
        check_limit("trials", len(values), MAX_TRIALS)
        covariances = roles.count("antenna") == 2
        values = values if covariances else _first_rows(values, ue_antennas)
        values, kept = _normalised(values, gaps)
        factors = (
            _factorise(values.mean(2), kept, not axes)
            if covariances
            else _stack_subcarriers(values)
        )
    except InputError as error:
        raise type(error)(f"{path}, variable '{name}': {error}") from None

    _, rounds, subcarriers, rows, _ = values.shape
    order = panel.reordering(antenna_order)
    stacked = covariances or factors.shape[2] == subcarriers * rows
    cells = math.prod(size for size, role in zip(shape, stored, strict=True) if role == "cell")
    sizes = [size for size, role in zip(shape, stored, strict=True) if role == "trial" and size > 1]
    reading = (
        f"{path.name}: '{name}' {shape} as ({', '.join(stored)}): {len(values)} "
        + ("covariances" if covariances else f"channels to {rows} UE antennas")
        + f", in {cells} cells of {len(kept) // cells} users" * ("cell" in roles)
        + ", with the paths summed at the carrier" * ("path" in roles and not bandwidth_hz)
        + f", averaged over {subcarriers} subcarriers" * (subcarriers > 1)
        + f", moving over {rounds} snapshots" * (rounds > 1)
        + f", from a dual-polarised {panel} panel in antenna order {antenna_order}"
    )
    first = factors[np.arange(len(factors)), factors.any((2, 3)).argmax(1)]
    warnings = [
        *layout_warnings(first, panel, antenna_order),
        *axes_warnings(name, array, roles, not axes),
        *(() if axes or name in file.stacked else trial_warnings(first, covariances)),
    ]
    if delays is not None and not axes and "path" not in roles:
        warnings.append("the file has delays; if an axis holds paths, call it 'path' in --axes")
    used = [array, delays] if bandwidth_hz and delays is not None else [array]
    return ChannelFile(
        factors=np.ascontiguousarray(factors[..., order]),
        responses=None if stacked else np.ascontiguousarray(values[..., order]),
        subcarriers=1 if covariances else subcarriers,
        kept=kept,
        ue_antennas=None if covariances else rows,
        narrowband=not covariances and subcarriers == 1,
        digest=hashlib.sha256(b"".join(part.tobytes() for part in used)).hexdigest(),
        reading=reading,
        warnings=tuple(warnings),
        group=len(kept) // cells if "cell" in roles else sizes[-1] if sizes[1:] else None,
        trial_names=file.trial_names,
    )


def _roles(
    file: ArrayFile, name: str, delays: Array | None, axes: str | None, antennas: int
) -> Axes:
    array, stacked = file.named(name), name in file.stacked
    if (antennas not in array.shape and not axes) or not array.size:
        raise InputError(
            f"shape {array.shape} holds no trials of {antennas} antennas; "
            f"{_cure([array], antennas)}"
        )
    if not axes:
        roles = None if delays is None else path_axes(array, delays, antennas, stacked)
        return roles or guess_axes(array, antennas, file.from_matlab, stacked)
    try:
        return parse_axes(axes, array.shape, antennas)
    except InputError:
        # The axes of each member, or those that HDF5 shows of Octave's array, are as good.
        with suppress(InputError):
            if stacked:
                return parse_axes(f"trial,{axes}", array.shape, antennas)
            if file.writer == "octave":
                return parse_axes(axes, array.T.shape, antennas)[::-1]
        raise


def _is_spread(array: Array, antennas: int) -> bool:
    choices = (itertools.combinations(array.shape[:12], count) for count in (2, 3, 4))
    return any(math.prod(sizes) == antennas for sizes in itertools.chain(*choices))


def _cure(arrays: Collection[Array], antennas: int) -> str:
    flat = any(size > 2 * antennas and size % antennas == 0 for x in arrays for size in x.shape)
    return (
        f"if its rows are flattened, reshape them so that the {antennas} antennas have an axis; "
        * flat
        + "if a channel's antennas lie on several axes, call each 'antenna' in --axes; "
        * any(_is_spread(array, antennas) for array in arrays)
        + "for another array size set --panel"
    )


def _only_candidate(file: ArrayFile, antennas: int, named_axes: bool) -> str:
    if file.variables.keys() >= {"C", "beam", "status"}:  # from `ccm estimate`
        return "C"
    arrays = {name: array for name, array in file.variables.items() if not is_delay(name)}
    fitting = [name for name, array in arrays.items() if antennas in array.shape]
    if named_axes and not any(arrays[name].size > antennas for name in fitting):
        fitting += [name for name, array in arrays.items() if _is_spread(array, antennas)]
    # A bare real vector is a list of positions or the like, not a channel.
    likely = [
        name
        for name in fitting
        if np.iscomplexobj(file.variables[name]) or file.variables[name].size > antennas
    ]
    fitting = likely or fitting
    fitting = [name for name in fitting if name not in file.stacked] or fitting
    if not fitting and file.uneven:
        raise InputError(
            f"{file.path}: the members of '{file.uneven[0]}' differ in shape; "
            "leave out empty ones, and cut tracks to the shortest"
        )
    if not fitting:
        raise InputError(
            f"{file.path} has no array with an axis of {antennas} antennas "
            f"(it holds {file.listing()}); {_cure(file.variables.values(), antennas)}"
        )
    if len(fitting) > 1:
        raise InputError(
            f"{file.path}: {', '.join(fitting)} could each be the channels; choose with --variable"
        )
    return fitting[0]


def _first_rows(values: Array, ue_antennas: int | None) -> Array:
    if ue_antennas and ue_antennas > values.shape[3]:
        raise InputError(f"--ue-antennas is {ue_antennas}, but the file has {values.shape[3]}")
    values = values[..., :ue_antennas, :]
    check_limit("UE antennas", values.shape[3], MAX_UE_ANTENNAS)
    return values


def _refuse_first(bad: Array | np.bool, kept: Array, problem: str) -> None:
    if bad.any():
        raise InputError(f"trial {np.flatnonzero(kept)[bad.argmax()]} (counting from 0) {problem}")


def _normalised(values: Array, gaps: bool) -> tuple[Array, Array]:
    """Without the users whom no path reaches, as ray tracers give them; and which are kept."""
    _refuse_first(
        ~np.isfinite(values).all((1, 2, 3, 4)), np.ones(len(values)), "holds NaN or infinity"
    )
    kept = np.asarray((np.any if gaps else np.all)(values.any((2, 3, 4)), axis=1))
    if not kept.any():
        raise AllZeroError("every trial is all zero" + " in some snapshot" * bool(values.any()))
    values = values[kept].astype(np.complex128, copy=False)
    values /= np.abs(values).max((1, 2, 3, 4), keepdims=True)
    return values, kept


def _factorise(covariances: Array, kept: Array, guessed: bool) -> Array:
    skew = np.abs(covariances - covariances.conj().mT).max((1, 2, 3))
    hint = "; if these are channels, name the axes with --axes, such as trial,antenna,trial"
    _refuse_first(skew > SKEW, kept, "is a covariance that is not Hermitian" + hint * guessed)
    values, vectors = np.linalg.eigh((covariances + covariances.conj().mT) / 2)
    _refuse_first(
        (values[..., 0] < -DEFINITENESS_TOLERANCE * values[..., -1]).any(1),
        kept,
        "is a covariance that is not positive semidefinite",
    )
    factors: Array = np.sqrt(values.clip(min=0))[..., None] * vectors.conj().mT
    return factors


def _stack_subcarriers(values: Array) -> Array:
    """Rows whose FᴴF sums over the subcarriers; never more rows than antennas."""
    stacked = values.reshape(*values.shape[:2], -1, values.shape[-1])
    tall = stacked.shape[2] > stacked.shape[3]
    return np.asarray(np.linalg.qr(stacked, mode="r")) if tall else stacked
