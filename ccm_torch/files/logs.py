"""A recorded feedback log: pilots with their PMIs and CQIs, checked."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ccm_torch.core.errors import InputError
from ccm_torch.core.limits import MAX_ROUNDS, check_limit
from ccm_torch.files.arrays import Array, ArrayFile, read_arrays
from ccm_torch.files.report_table import PMI_PARTS, Reports, read_report_table
from ccm_torch.files.tables import TABLE_SUFFIXES
from ccm_torch.nr.panel import Panel, panel_for, port_layout
from ccm_torch.nr.type1 import index_ranges


@dataclass(frozen=True)
class Log:
    pilots: Array  # (trials, rounds, antennas, ports), antennas in `vhp` order
    pmi: Array  # (trials, rounds), from 0
    cqi: Array  # (trials, rounds), linear
    received: Array
    other_base_pmi: Array | None  # as the other --pmi-base reads them, if that is in range
    ports: Panel
    batched: bool  # whether the file has a trial axis
    trial_names: tuple[str, ...]

    def part(self, trials: slice, rounds: int | None = None) -> "Log":
        arrays = {name: item for name, item in vars(self).items() if isinstance(item, np.ndarray)}
        cut: dict[str, Any] = {name: item[trials, :rounds] for name, item in arrays.items()}
        return replace(self, **cut, trial_names=self.trial_names[trials])


def read_log(
    path: Path,
    *,
    pilots: Path | None = None,
    pmi_base: int = 0,
    cqi_unit: str | None = None,
    antenna_order: str = "vhp",
    panel: str | None = None,
    layout: str | None = None,
) -> Log:
    if path.suffix.lower() in TABLE_SUFFIXES:
        if pilots is None:
            raise InputError(f"{path} is a table of reports; give its pilots with --pilots FILE")
        reports, source = read_report_table(path), read_arrays(pilots)
    else:
        file = read_arrays(path)
        reports, source = _array_reports(file), read_arrays(pilots) if pilots else file
    if reports.cqi_in_db and cqi_unit == "linear":
        raise InputError(f"{path} gives its CQI in dB, but --cqi-unit says linear")
    stored = _pilot_array(source)
    try:
        return _checked_log(stored, reports, pmi_base, cqi_unit, antenna_order, panel, layout)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _find(file: ArrayFile, name: str) -> Array | None:
    matches = [key for key in file.variables if key.lower().rpartition("/")[2] == name]
    if len(matches) > 1:
        raise InputError(f"{file.path}: {' and '.join(matches)} could each be '{name}'")
    return file.variables[matches[0]] if matches else None


def _pilot_array(file: ArrayFile) -> Array:
    named = _find(file, "q")
    stacks = [array for array in file.variables.values() if array.ndim in (3, 4)]
    if named is None and len(stacks) != 1:
        raise InputError(f"{file.path} has no pilots 'Q' (it holds {file.listing()})")
    return stacks[0] if named is None else named


def _array_reports(file: ArrayFile) -> Reports:
    names = ("pmi", *PMI_PARTS, "cqi", "cqi_db")
    found = {name: array for name in names if (array := _find(file, name)) is not None}
    cqi = found.get("cqi", found.get("cqi_db"))
    parts = {
        name: found[name] for name in (names[:1] if "pmi" in found else PMI_PARTS) if name in found
    }
    if cqi is None or not parts:
        raise InputError(f"{file.path} needs 'pmi' and 'cqi' (it holds {file.listing()})")
    for name, array in (*parts.items(), ("cqi", cqi)):
        if array.ndim > 2 or not array.size or array.squeeze().shape != cqi.squeeze().shape:
            raise InputError(
                f"{file.path}: '{name}' has shape {array.shape} and 'cqi' {cqi.shape}; "
                "both must be ([trials,] rounds)"
            )
        if np.abs(array.imag).max() > 1e-6 * np.abs(array.real).max():
            raise InputError(f"{file.path}: '{name}' is complex")
    cqi = np.atleast_2d(cqi.real).astype(float)
    parts = {name: array.real.reshape(cqi.shape).astype(float) for name, array in parts.items()}
    return Reports(parts, cqi, cqi_in_db="cqi" not in found)


def _checked_log(
    stored: Array,
    reports: Reports,
    pmi_base: int,
    cqi_unit: str | None,
    antenna_order: str,
    panel: str | None,
    layout: str | None,
) -> Log:
    pilots, reports = _match_shapes(stored, reports)
    check_limit("rounds", pilots.shape[1], MAX_ROUNDS)
    geometry, ports = panel_for(pilots.shape[2], panel), port_layout(pilots.shape[3], layout)
    _refuse(reports, ~np.isfinite(pilots).all((2, 3)), "the pilot holds NaN or infinity")

    blank = np.isnan([reports.cqi, *reports.pmi.values()])
    # Only a table can say that a report is missing: by leaving out its row, or all its cells.
    received: Array = ~np.all(blank, axis=0) | (reports.lines is None)
    _refuse(reports, received & blank.any(0), "the PMI or the CQI is missing or NaN")
    _refuse(reports, received & ~pilots.any((2, 3)), "the pilot is all zero")
    if not received.any(1).all():
        raise InputError(f"trial {received.any(1).argmin()} (counting from 0) has no report")
    with np.errstate(over="ignore"):
        cqi = 10 ** (reports.cqi / 10) if reports.cqi_in_db or cqi_unit == "db" else reports.cqi
    _refuse(reports, cqi <= 0, "the CQI is not above 0; if it is in dB, give --cqi-unit db")
    _refuse(reports, np.isinf(cqi), "the CQI is infinite")
    pmi = _single_index(reports, ports, pmi_base)
    try:
        other_base_pmi = _single_index(reports, ports, 1 - pmi_base)
    except InputError:
        other_base_pmi = None
    return Log(
        pilots=pilots[:, :, geometry.reordering(antenna_order)].astype(np.complex128),
        pmi=pmi,
        cqi=np.where(received, cqi, 1.0),
        received=received,
        other_base_pmi=other_base_pmi,
        ports=ports,
        batched=stored.ndim == 4 or len(cqi) > 1,
        trial_names=reports.trial_names,
    )


def _match_shapes(stored: Array, reports: Reports) -> tuple[Array, Reports]:
    """Pilots as (trials, rounds, antennas, ports). Without a trial axis, all trials share them."""
    trials, rounds = reports.cqi.shape
    pilots = stored.reshape((1,) * (4 - stored.ndim) + stored.shape)
    if reports.lines is None and rounds == 1 and pilots.shape[:2] == (1, trials):
        as_row = {name: part.T for name, part in reports.pmi.items()}  # a MATLAB column vector
        return pilots, Reports(as_row, reports.cqi.T, reports.cqi_in_db)
    fits = (
        pilots.ndim == 4 and pilots.shape[0] in (1, trials) and pilots.shape[2] >= pilots.shape[3]
    )
    if not fits or pilots.shape[1] < rounds or (pilots.shape[1] > rounds and reports.lines is None):
        raise InputError(
            f"Q has shape {stored.shape}, but the reports of {trials} trials and {rounds} rounds "
            f"need ([{trials},] {rounds}, antennas, ports)"
        )
    return np.broadcast_to(pilots[:, :rounds], (trials, rounds, *pilots.shape[2:])), reports


def _single_index(reports: Reports, ports: Panel, base: int) -> Array:
    """i2 runs fastest. A part with a single value may be left out."""
    ranges = dict(zip(PMI_PARTS, index_ranges(ports), strict=True))
    if "pmi" in reports.pmi:
        ranges = {"pmi": int(np.prod(list(ranges.values())))}
    index = np.zeros_like(reports.cqi)
    for name, count in ranges.items():
        if name not in reports.pmi and count > 1:
            raise InputError(f"the PMI part '{name}' is missing")
        values = reports.pmi.get(name, np.full_like(index, base)) - base
        _refuse(
            reports,
            (values < 0) | (values >= count) | (np.floor(values) < values),
            f"{name} is out of range: it must be a whole number from {base} to "
            f"{count - 1 + base}; see --pmi-base and --port-layout",
        )
        index = index * count + values
    return np.nan_to_num(index).astype(np.int64)


def _refuse(reports: Reports, bad: Array | np.bool, problem: str) -> None:
    if bad.any():
        trial, round_ = np.argwhere(bad)[0]
        if reports.lines is not None and reports.lines[trial, round_]:
            raise InputError(f"row {reports.lines[trial, round_]}: {problem}")
        raise InputError(f"trial {trial} (counting from 0), round {round_ + 1}: {problem}")
