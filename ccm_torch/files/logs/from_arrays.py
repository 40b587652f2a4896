"""The reports of a log that is an .npz or .mat file."""

import numpy as np

from ccm_torch.core.errors import InputError
from ccm_torch.files.containers.arrays import Array, ArrayFile
from ccm_torch.files.containers.tables import Table, column_name
from ccm_torch.files.logs.columns import Columns
from ccm_torch.files.logs.fields import CQI_FIELDS, PMI_PARTS, field_places, pmi_fields

_PLACING = ("trial", "rnti", "round", "frame", "slot")


def _fields(file: ArrayFile) -> tuple[dict[str, Array], dict[str, str]]:
    """Each field's array, and its variable."""
    keys = [*file.variables, *file.uneven]
    names, named = [column_name(key.rpartition("/")[2]) for key in keys], {}
    first = [place for place, name in enumerate(names) if name == "i1"]
    for field, (place, *others) in (field_places(names) | ({"i1": first} if first else {})).items():
        if field not in _PLACING and (
            twins := [keys[k] for k in others if names[k] == names[place]]
        ):
            raise InputError(f"{keys[place]} and {twins[0]} could each be the {field}")
        named[field] = keys[place]
    found = {field: file.variables[key] for field, key in named.items() if key in file.variables}
    for field in named.keys() - found.keys() - set(_PLACING):
        raise InputError(f"the members of '{named[field]}' differ in shape")
    if not found.keys() & set(CQI_FIELDS) or not found.keys() & {"pmi", "i1", "i11", "i2"}:
        raise InputError(f"it needs 'pmi' and 'cqi', and holds {file.listing()}")
    if "ri" in found and found["ri"].size == 1 and "layers" in named["ri"].lower():
        del found["ri"]  # a setting, and no report
    if "i1" in found and "pmi" not in found:
        found |= _first_indices(found["i1"])
    return found, named


def matlab_base(file: ArrayFile) -> int | None:
    """MATLAB's PMISet counts from 1."""
    found = _fields(file)[0]
    return 1 if file.from_matlab and "i1" in found and "pmi" not in found else None


def as_table(file: ArrayFile, sent: int) -> Table | None:
    """A list of reports that each tell their user or time, unless it has one for each pilot."""
    found, named = _fields(file)
    size = (cqi := next(found[name] for name in CQI_FIELDS if name in found)).size
    rows = {
        name: x.ravel() for name, x in found.items() if x.size == size == max(x.shape, default=1)
    }
    if size != max(cqi.shape, default=1) or not set(pmi_fields(found)) <= rows.keys():
        return None
    users = max((len(np.unique(rows[name])) for name in rows.keys() & {"trial", "rnti"}), default=1)
    if not (1 < users < size or (rows.keys() & {"round", "slot"} and size < sent)):
        return None
    if "ri" in found.keys() - rows.keys() and found["ri"].size == 1:
        rows["ri"] = found["ri"].repeat(size)
    rows |= {
        key: x.ravel()
        for key, x in file.variables.items()
        if x.size == size and key not in named.values()
    }
    cells = zip(*([f"{x:.17g}" for x in values.real] for values in rows.values()), strict=True)
    return Table([*rows], [(k, list(row)) for k, row in enumerate(cells, 1)], True, [*rows])


def array_reports(file: ArrayFile) -> Columns:
    found, named = _fields(file)
    cqi_name = next(name for name in CQI_FIELDS if name in found)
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
        f"several axes of '{name}' could be its subbands; the last of them is taken"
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
    ignored = [
        name for name in (*per_report, *file.uneven) if name not in used and name.lower() != "q"
    ]
    warnings += [f"these variables are ignored: {', '.join(ignored)}"] * bool(ignored)
    grid = np.atleast_2d(cqi.real).astype(float)
    return Columns(
        {name: array.real.reshape(grid.shape).astype(float) for name, array in parts.items()},
        grid,
        cqi_name,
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
