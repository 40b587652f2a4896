"""A recorded feedback log: pilots with their reports, checked."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import torch

from ccm_torch.core.errors import InputError
from ccm_torch.files.containers.arrays import ARRAY_SUFFIXES, Array, read_arrays
from ccm_torch.files.containers.tables import TABLE_SUFFIXES, Table
from ccm_torch.files.logs.columns import Columns
from ccm_torch.files.logs.from_arrays import array_reports
from ccm_torch.files.logs.from_table import read_report_table, table_reports
from ccm_torch.files.logs.pilots import match_pilots, pilot_array, pilot_count
from ccm_torch.files.logs.pmi import single_index
from ccm_torch.files.logs.ranks import ranks
from ccm_torch.files.logs.settings import LogSettings
from ccm_torch.files.logs.subbands import by_subband, is_one_pmi
from ccm_torch.nr.cqi import TOP_INDEX
from ccm_torch.nr.feedback import Feedback
from ccm_torch.nr.panel import Panel, panel_for, port_layout
from ccm_torch.nr.subbands import look_like_offsets


@dataclass(frozen=True)
class Log:
    pilots: Array  # (trials, rounds, antennas, ports), antennas in `vhp` order
    feedback: Feedback
    other_base: Feedback | None  # as the other --pmi-base reads it, if that is in range
    pmi_base: int
    ports: Panel
    batched: bool  # whether the file has a trial axis
    trial_names: tuple[str, ...]
    warnings: tuple[str, ...]
    reading: str  # what was inferred

    @property
    def first_pilots(self) -> Array:
        """The first that each trial answered."""
        first = self.feedback.received.numpy().argmax(1)
        return np.asarray(self.pilots[np.arange(len(first)), first])

    def delayed(self, delay: int) -> "Log":
        """Each report beside the pilot of so many rounds before. Those that have none are lost."""
        if not delay:
            return self
        rounds = np.arange(self.pilots.shape[1])
        paired = torch.from_numpy(rounds >= delay)
        feedback, other = (
            x and replace(x, received=x.received & paired) for x in (self.feedback, self.other_base)
        )
        assert feedback is not None
        pilots = self.pilots[:, (rounds - delay).clip(0)]
        return replace(self, pilots=pilots, feedback=feedback, other_base=other)

    def part(self, trials: slice, rounds: int | None = None) -> "Log":
        index, other = (trials, slice(rounds)), self.other_base
        return replace(
            self,
            pilots=self.pilots[index],
            feedback=self.feedback.at(*index),
            other_base=other and other.at(*index),
            trial_names=self.trial_names[trials],
        )


def read_log(path: Path, reading: LogSettings) -> Log:
    if (suffix := path.suffix.lower()) not in (suffixes := TABLE_SUFFIXES + ARRAY_SUFFIXES):
        raise InputError(f"{path}: cannot read '{suffix}' logs, only {', '.join(suffixes)}")
    file = read_report_table(path) if suffix in TABLE_SUFFIXES else read_arrays(path, gaps=True)
    source = read_arrays(Path(reading.pilots)) if reading.pilots else file
    if isinstance(source, Table):
        raise InputError(f"{path} is a table of reports; give its pilots with --pilots FILE")
    stored, reports = pilot_array(source), None
    try:
        if isinstance(file, Table):
            reports = table_reports(file, reading, partial(pilot_count, stored, reading.pilot_axes))
        else:
            reports = array_reports(file, bool(reading.cqi_table))
        return _checked_log(stored, reports, reading)
    except InputError as error:  # a doubtful reading may be the cause
        doubts = "".join(f"; note that {one}" for one in (reports.warnings if reports else ()))
        if "Q has shape" in str(error) and not isinstance(file, Table) and file.stacked:
            doubts += "; a struct array of several users must be nested, as ue(k).reports(t)"
        raise InputError(f"{path}: {error}{doubts}") from None


def _checked_log(stored: Array, reports: Columns, reading: LogSettings) -> Log:
    pilots, reports, warnings = match_pilots(stored, reports, reading.pilot_axes)
    geometry = panel_for(pilots.shape[2], reading.panel)
    ports = port_layout(pilots.shape[3], reading.port_layout)
    essential = [part for name, part in reports.indices.items() if name not in ("ri", "i13")]
    blank = np.isnan([reports.cqi, *essential])
    received: Array = ~np.all(blank, axis=0)
    reports.refuse(
        received & blank.any(0), "the PMI or the CQI is missing; a lost report lacks both"
    )
    reports.refuse(received & ~np.isfinite(pilots).all((2, 3)), "the pilot holds NaN or infinity")
    reports.refuse(received & ~pilots.any((2, 3)), "the pilot is all zero")
    if not received.any(1).all():
        raise InputError(f"trial {received.any(1).argmin()} (counting from 0) has no report")

    cqi = np.where(received, _cqi(reports, received, reading, warnings), 1.0)
    if not reading.cqi_table and look_like_offsets(reports.by_subband.get("cqi", np.ones(0))):
        warnings.append("subband_cqi is taken for gains, but looks like offsets; see --cqi-table")
    ri, ri_base = ranks(reports, received, ports.size, reading, warnings)
    base = reports.pmi_base if reading.pmi_base is None else reading.pmi_base

    def feedback(base: int, warnings: list[str]) -> Feedback:
        if not reports.by_subband:
            pmi = single_index(reports, ri, ports, base, reading.codebook_mode)
            return Feedback.of(pmi, cqi, received, ri)
        each, gains, doubts = by_subband(reports, received, ri, ports, base, reading)
        warnings += doubts
        return Feedback.of(each[..., 0].clip(0), cqi, received, ri, each, gains)

    as_given, other_base, single = feedback(base, warnings), None, received & (ri == 1)
    if (each := as_given.subband_pmi) is not None and is_one_pmi(each.numpy()[single]):
        warnings.append("no report's PMI differs between subbands; is it a wideband PMI, repeated?")
    with suppress(InputError):
        other_base = feedback(1 - base, [])
    ordered = np.nan_to_num(pilots[:, :, geometry.reordering(reading.antenna_order)], copy=False)
    return Log(
        pilots=np.broadcast_to(ordered.astype(complex, copy=False), cqi.shape + pilots.shape[2:]),
        feedback=as_given,
        other_base=other_base,
        pmi_base=base,
        ports=ports,
        batched=stored.ndim == 4 or len(cqi) > 1,
        trial_names=reports.trial_names,
        warnings=(*warnings, *reports.warnings),
        reading=f"PMIs from {base}"
        + f", ranks from {ri_base}" * ("ri" in reports.indices)
        + f"; {reports.timing}" * bool(reports.timing),
    )


def _cqi(reports: Columns, received: Array, reading: LogSettings, warnings: list[str]) -> Array:
    cqi, in_db = reports.cqi, reports.cqi_kind == "cqidb" or reading.cqi_unit == "db"
    is_index = np.isin(cqi, range(TOP_INDEX + 1)) | ~received
    if reading.cqi_table:
        if in_db:
            raise InputError("the CQI is in dB, but --cqi-table says that it is an index")
        reports.refuse(~is_index, f"a CQI index must be a whole number from 0 to {TOP_INDEX}")
        return cqi
    if reports.cqi_kind == "cqiindex":
        raise InputError("its CQIs are indices; say of which table with --cqi-table 1, 2 or 3")
    if reports.cqi_kind == "cqidb" and reading.cqi_unit == "linear":
        raise InputError("it gives its CQI in dB, but --cqi-unit says linear")
    hint = "if it is in dB, give --cqi-unit db"
    if is_index.all():
        hint = "all CQIs are whole numbers from 0 to 15, so if they are indices, give --cqi-table"
        warnings.append(f"the CQIs are taken as gains{' in dB' * in_db}, but {hint}")
    with np.errstate(over="ignore"):
        cqi = 10 ** (cqi / 10) if in_db else cqi
    reports.refuse(cqi <= 0, f"the CQI is not above 0; {hint}")
    reports.refuse(np.isinf(cqi), "the CQI is infinite")
    return cqi
