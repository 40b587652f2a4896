"""The reports of a log that is an .npz or .mat file."""

import numpy as np

from ccm_torch.core.errors import InputError
from ccm_torch.files.containers.arrays import Array, ArrayFile
from ccm_torch.files.containers.tables import column_name
from ccm_torch.files.logs.columns import Columns
from ccm_torch.files.logs.fields import CQI_FIELDS, PMI_PARTS, cqi_field, field_places, pmi_fields

_PLACING = ("trial", "rnti", "round", "frame", "slot")


def _fields(file: ArrayFile) -> tuple[dict[str, Array], dict[str, str]]:
    """Each field's array, and its variable."""
    keys = [*file.variables, *file.uneven]
    names, named = [column_name(key.rpartition("/")[2]) for key in keys], {}
    # Beside a CQI by its usual name, another spelling may be a setting's, unless it is per report.
    usual = [
        x.size
        for x, name in zip(file.variables.values(), names, strict=False)
        if name in CQI_FIELDS
    ]
    for field, (place, *others) in field_places(names).items():
        size = np.size(file.variables.get(keys[place], 0))
        if field in _PLACING or (
            names[place] not in (field, "rank") and usual and size not in usual
        ):
            continue
        for twin in (keys[other] for other in others if names[other] == names[place]):
            raise InputError(f"{keys[place]} and {twin} could each be the {field}")
        if keys[place] in file.uneven:
            raise InputError(f"the members of '{keys[place]}' differ in shape")
        named[field] = keys[place]
    found = {field: file.variables[key] for field, key in named.items()}
    if not found.keys() & set(CQI_FIELDS) or not found.keys() & {"pmi", "i1", "i11", "i2"}:
        raise InputError(f"it needs 'pmi' and 'cqi', and holds {file.listing()}")
    if "i1" in found and "pmi" not in found:
        found |= _first_indices(found["i1"])
    return found, named


def array_reports(file: ArrayFile, indexed: bool) -> Columns:
    found, named = _fields(file)
    cqi_name = cqi_field(found, indexed)
    cqi, names = _members(found[cqi_name]), pmi_fields(found)
    fits = {name: _by_subband(found[name], cqi) for name in (*names, "subbandcqi") if name in found}
    by_subband = {name: ways[-1] for name, ways in fits.items() if ways}
    if "subbandcqi" in found and found["subbandcqi"].shape == (*cqi.shape, 1):
        lone = (*np.atleast_2d(cqi).shape, 1)
        by_subband = {
            name: found[name].real.reshape(lone).astype(float)
            for name in fits
            if found[name].size == cqi.size
        }
    if "subbandcqi" in found.keys() - by_subband:
        raise InputError("'subband_cqi' must have the shape of 'cqi', and subbands")
    warnings = [
        f"several axes of '{named.get(name, name)}' could be its subbands; the last is taken"
        for name, ways in fits.items()
        if len(ways) > 1
    ]
    found |= {name: each[..., 0].reshape(cqi.shape) for name, each in by_subband.items()}
    parts = {name: _members(found[name]) for name in (*names, "ri") if name in found}
    if "ri" in parts and parts["ri"].size == 1:
        parts["ri"] = np.broadcast_to(parts["ri"].item(), cqi.shape)
    for name, array in (*parts.items(), ("cqi", cqi)):
        _check(name, array, cqi)

    used = {named.get(field) for field in ("i1", cqi_name, *parts, *by_subband)}
    per_report = [
        name
        for name, array in file.variables.items()
        if array.size == cqi.size > 1 or (array.size > 1 and _by_subband(array, cqi))
    ]
    if ignored := [x for x in (*per_report, *file.uneven) if x not in used and x.lower() != "q"]:
        fields = field_places([column_name(name.rpartition("/")[2]) for name in ignored])
        advice = "; users and times count only in a table" * bool(fields.keys() & _PLACING)
        warnings.append(f"these variables are ignored: {', '.join(ignored)}{advice}")
    grid = np.atleast_2d(cqi.real).astype(float)
    return Columns(
        {name: array.real.reshape(grid.shape).astype(float) for name, array in parts.items()},
        grid,
        cqi_name,
        pmi_base=int(file.from_matlab and "i1" in found and "pmi" not in found),  # of PMISet
        warnings=tuple(warnings),
        by_subband={name.removeprefix("subband"): x for name, x in by_subband.items()},
    )


def _members(array: Array) -> Array:
    """Each member of a struct array is a matrix, also where it holds one number."""
    return np.atleast_1d(array.squeeze()) if array.ndim > 2 else array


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


def _first_indices(i1: Array) -> dict[str, Array]:
    """MATLAB's PMISet has i1 = [i11 i12 i13]."""
    axes = [axis for axis in range(i1.ndim) if i1.shape[axis] == 3]
    if not axes:
        raise InputError(f"'i1' has shape {i1.shape}, and no axis for [i11 i12 i13]")
    return dict(zip(PMI_PARTS[:3], np.moveaxis(i1, axes[-1], 0), strict=True))


def _check(name: str, array: Array, cqi: Array) -> None:
    if array.ndim > 2 or not array.size or array.squeeze().shape != cqi.squeeze().shape:
        several = array.size > cqi.size or array.ndim > 2
        raise InputError(
            f"'{name}' has shape {array.shape} and 'cqi' {cqi.shape}; "
            "both must be ([trials,] rounds)"
            + several
            * "; only 'pmi', 'i2' and 'subband_cqi' may have subbands too"
        )
    if np.abs(np.nan_to_num(array.imag)).max() > 1e-6 * np.abs(np.nan_to_num(array.real)).max():
        raise InputError(f"'{name}' is complex")
