"""The reports of a log that is an .npz or .mat file."""

import numpy as np

from ccm_torch.core.errors import InputError
from ccm_torch.files.containers.arrays import Array, ArrayFile
from ccm_torch.files.logs.columns import PMI_PARTS, Columns

_CQI_NAMES = {"cqi": "cqi", "cqi_index": "cqiindex", "cqi_db": "cqidb"}
_KNOWN = ("q", "pmi", "i1", "ri", "rank", "subband_cqi", *PMI_PARTS, *_CQI_NAMES)


def read_report_arrays(file: ArrayFile) -> Columns:
    found = {name: array for name in _KNOWN if (array := file.find(name)) is not None}
    cqi_name = next((name for name in _CQI_NAMES if name in found), None)
    if cqi_name is None or not found.keys() & {"pmi", "i1", "i11", "i2"}:
        raise InputError(f"{file.path} needs 'pmi' and 'cqi' (it holds {file.listing()})")
    cqi = found[cqi_name]
    matlab_set = "i1" in found and "pmi" not in found
    if matlab_set:
        found |= _first_indices(file, found["i1"])
    names = ["pmi"] if "pmi" in found else [name for name in PMI_PARTS if name in found]
    fits = {
        name: _by_subband(found[name], cqi) for name in (*names, "subband_cqi") if name in found
    }
    by_subband = {name: ways[-1] for name, ways in fits.items() if ways}
    if "subband_cqi" in found and found["subband_cqi"].shape == (*cqi.shape, 1):
        lone = (*np.atleast_2d(cqi).shape, 1)
        by_subband = {
            name: found[name].real.reshape(lone).astype(float)
            for name in fits
            if found[name].size == cqi.size
        }
    if "subband_cqi" in found.keys() - by_subband:
        raise InputError(f"{file.path}: 'subband_cqi' must have the shape of 'cqi', and subbands")
    warnings = [
        f"several axes of '{name}' could be its subbands; the last of them is taken"
        for name, ways in fits.items()
        if len(ways) > 1
    ]
    found |= {name: each[..., 0].reshape(cqi.shape) for name, each in by_subband.items()}
    parts = {
        name: np.atleast_1d(found[name].squeeze()) if found[name].ndim > 2 else found[name]
        for name in names
    }
    if ranks := [found[name] for name in ("ri", "rank") if name in found]:
        parts["ri"] = (
            np.broadcast_to(ranks[0].item(), cqi.shape) if ranks[0].size == 1 else ranks[0]
        )
    for name, array in (*parts.items(), ("cqi", cqi)):
        _check(file, name, array, cqi)

    used = {"q", "i1", "rank", cqi_name, *parts, *by_subband}
    per_report = [
        name
        for name, array in file.variables.items()
        if array.size == cqi.size > 1 or (array.size > 1 and _by_subband(array, cqi))
    ]
    ignored = [name for name in per_report if name.lower().rpartition("/")[2] not in used]
    warnings += [f"these variables are ignored: {', '.join(ignored)}"] * bool(ignored)
    grid = np.atleast_2d(cqi.real).astype(float)
    return Columns(
        {name: array.real.reshape(grid.shape).astype(float) for name, array in parts.items()},
        grid,
        _CQI_NAMES[cqi_name],
        pmi_base=1 if matlab_set and file.from_matlab else None,
        warnings=tuple(warnings),
        by_subband={name.removeprefix("subband_"): x for name, x in by_subband.items()},
    )


def _by_subband(array: Array, cqi: Array) -> list[Array]:
    """Each way to read it as (trials, rounds, subbands), if it has one axis more than `cqi`."""
    if array.dtype.kind not in "biuf":
        return []
    array, shape = array.squeeze(), cqi.squeeze().shape
    return [
        np.moveaxis(array, axis, -1).reshape(*np.atleast_2d(cqi).shape, -1).astype(float)
        for axis in range(array.ndim)
        if (*array.shape[:axis], *array.shape[axis + 1 :]) == shape
    ]


def _first_indices(file: ArrayFile, i1: Array) -> dict[str, Array]:
    """MATLAB's PMISet has i1 = [i11 i12 i13]."""
    axes = [axis for axis in range(i1.ndim) if i1.shape[axis] == 3]
    if not axes:
        raise InputError(f"{file.path}: 'i1' has shape {i1.shape}, and no axis for [i11 i12 i13]")
    return dict(zip(PMI_PARTS[:3], np.moveaxis(i1, axes[-1], 0), strict=True))


def _check(file: ArrayFile, name: str, array: Array, cqi: Array) -> None:
    if array.ndim > 2 or not array.size or array.squeeze().shape != cqi.squeeze().shape:
        several = array.size > cqi.size or array.ndim > 2
        raise InputError(
            f"{file.path}: '{name}' has shape {array.shape} and 'cqi' {cqi.shape}; "
            "both must be ([trials,] rounds)"
            + several
            * "; only 'pmi', 'i2' and 'subband_cqi' may have subbands too"
        )
    if np.abs(np.nan_to_num(array.imag)).max() > 1e-6 * np.abs(np.nan_to_num(array.real)).max():
        raise InputError(f"{file.path}: '{name}' is complex")
