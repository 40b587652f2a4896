"""A log's subband PMIs and CQIs, checked."""

from dataclasses import replace

import numpy as np

from ccm_torch.core.errors import InputError
from ccm_torch.core.limits import MAX_SUBBANDS, check_limit
from ccm_torch.files.containers.arrays import Array
from ccm_torch.files.logs.columns import Columns
from ccm_torch.files.logs.pmi import single_index
from ccm_torch.files.logs.settings import LogSettings
from ccm_torch.nr.panel import Panel
from ccm_torch.nr.subbands import DIFFERENT_I1, invalid_subband_cqi
from ccm_torch.nr.type1 import pmi_ranges


def _count(reports: Columns) -> int:
    counts = {part.shape[2] for part in reports.by_subband.values()}
    if len(counts) > 1:
        raise InputError(f"its fields have different numbers of subbands: {sorted(counts)}")
    check_limit("subbands", count := counts.pop(), MAX_SUBBANDS)
    return int(count)


def subband_pmi(reports: Columns, used: Array, ports: Panel, base: int, mode: int) -> Array:
    """Only reports of rank 1 are `used`, and the others may hold anything."""
    if not reports.by_subband.keys() & {"pmi", "i2"} and ports.size > 2:
        raise InputError("subband reports need a PMI or an i2 for each subband")
    each, ones = [], np.ones(used.shape, int)
    for subband in range(_count(reports)):
        own = {name: part[..., subband] for name, part in reports.by_subband.items()}
        indices = {n: np.where(used, own.get(n, x), base) for n, x in reports.indices.items()}
        each.append(single_index(replace(reports, indices=indices), ones, ports, base, mode))
    i1 = np.stack(each, 2) // pmi_ranges(ports, 1, mode)[3]
    reports.refuse((i1 != i1[..., :1]).any(2), f"{DIFFERENT_I1}; see --pmi-base, --codebook-mode")
    return np.stack(each, 2)


def subband_cqi(reports: Columns, used: Array, reading: LogSettings) -> Array:
    """In the unit of the wideband CQI. NaN where there is none."""
    if reading.subbands not in (None, count := _count(reports)):
        raise InputError(f"it has {count} subbands, but --subbands is {reading.subbands}")
    cqi = reports.by_subband.get("cqi", np.full((*used.shape, count), np.nan))
    if reports.cqi_kind == "cqidb" or reading.cqi_unit == "db":
        with np.errstate(over="ignore"):
            cqi = 10 ** (cqi / 10)
    invalid, problem = invalid_subband_cqi(cqi, bool(reading.cqi_table))
    reports.refuse(used & invalid.any(2), problem)
    return np.where(used[..., None], cqi, np.nan)


def is_one_pmi(pmi: Array) -> bool:
    """Of (reports, subbands): too many for a flat channel's near ties to leave them all alike."""
    return pmi[:, 1:].size >= 40 and bool((pmi == pmi[:, :1]).all())
