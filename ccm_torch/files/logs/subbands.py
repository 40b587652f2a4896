"""A log's subband PMIs and CQIs, checked."""

from dataclasses import replace

import numpy as np

from ccm_torch.core.errors import InputError
from ccm_torch.core.limits import MAX_SUBBANDS, check_limit
from ccm_torch.files.containers.arrays import Array
from ccm_torch.files.logs.columns import Columns
from ccm_torch.files.logs.pmi import single_index
from ccm_torch.files.logs.settings import LogSettings
from ccm_torch.nr.feedback import UNREAD
from ccm_torch.nr.panel import Panel
from ccm_torch.nr.subbands import DIFFERENT_I1, differ_in_i1, invalid_subband_cqi


def _count(reports: Columns) -> int:
    counts = {part.shape[2] for part in reports.by_subband.values()}
    if len(counts) > 1:
        raise InputError(f"its fields have different numbers of subbands: {sorted(counts)}")
    check_limit("subbands", count := counts.pop(), MAX_SUBBANDS)
    return int(count)


def by_subband(
    reports: Columns, received: Array, ri: Array, ports: Panel, base: int, reading: LogSettings
) -> tuple[Array, Array, list[str]]:
    """PMIs, CQIs and warnings. Some loggers leave anything in the reports of a higher rank."""

    def read(used: Array) -> tuple[Array, Array]:
        gains, ranks = subband_cqi(reports, used, reading), np.where(used, ri, 1)
        each = subband_pmi(reports, used, ports, base, reading.codebook_mode, ranks)
        return np.where((received & ~used)[..., None], UNREAD, each), gains

    try:
        return *read(received), []
    except InputError as error:
        return *read(received & (ri == 1)), [f"all reports of rank 2 and up are skipped: {error}"]


def subband_pmi(
    reports: Columns, used: Array, ports: Panel, base: int, mode: int, ri: Array | None = None
) -> Array:
    if not reports.by_subband.keys() & {"pmi", "i2"} and ports.size > 2:
        raise InputError("subband reports need a PMI or an i2 for each subband")
    each, ri = [], np.ones(used.shape, int) if ri is None else ri
    for subband in range(_count(reports)):
        own = {name: part[..., subband] for name, part in reports.by_subband.items()}
        indices = {n: np.where(used, own.get(n, x), base) for n, x in reports.indices.items()}
        each.append(single_index(replace(reports, indices=indices), ri, ports, base, mode))
    pmi = np.stack(each, 2)
    hint = "see --pmi-base, --codebook-mode"
    reports.refuse(differ_in_i1(pmi, ri, ports, mode), f"{DIFFERENT_I1}; {hint}")
    return pmi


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
