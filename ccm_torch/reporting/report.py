"""Writing a folder's tables, per-trial arrays and plots."""

import csv
import io
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ccm_torch.execution.folder import STOPPING, SUMMARY, TRIALS, ResultFolder
from ccm_torch.files.atomic import atomic_write, ensure_writable
from ccm_torch.files.containers.arrays import Array, write_arrays
from ccm_torch.reporting.logs import LOGGED, log_arrays, log_rows
from ccm_torch.reporting.results import Results
from ccm_torch.reporting.statistics import Row

NOT_RUN = -1  # in the padded `status` array


def write_report(folder: ResultFolder, results: Results) -> None:
    from ccm_torch.reporting.plots import figure_of, save  # matplotlib is slow to import

    manifest = results._manifest
    write_table(folder.path / SUMMARY, results.summary)
    if results.stopping:
        write_table(folder.path / STOPPING, results.stopping)
    else:
        (folder.path / STOPPING).unlink(missing_ok=True)
    arrays = _per_trial_arrays(results)
    for name in TRIALS:
        write_arrays(folder.path / name, arrays)
    _write_logs(folder, results)
    for plot in manifest.plots:
        save(figure_of(plot, results.summary), folder.path, plot.name)
    devices = sorted({device for used in results._seconds.values() for device in used})
    busy = {label: round(sum(used.values()), 3) for label, used in results._seconds.items()}
    timings = manifest.timings | {"worker_seconds": busy, "devices_used": devices}
    replace(manifest, timings=timings, outdated=results.outdated).write(folder.manifest_path)


def _write_logs(folder: ResultFolder, results: Results) -> None:
    for curve in results._manifest.curves:
        trials = results.trials.get(curve.label, {})
        if log := log_arrays(trials):
            table, arrays = folder.log_paths(results._manifest)[curve.label]
            ensure_writable(table.parent)
            write_arrays(arrays, log)
            write_table(table, log_rows(trials))


def write_table(path: Path, rows: Iterable[Row]) -> None:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for place, row in enumerate(rows):
        if not place:
            writer.writerow(row)
        writer.writerow(map(_cell, row.values()))
    with atomic_write(path) as stream:
        stream.write(text.getvalue().encode())


def _cell(value: Any) -> Any:
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")):
        return "'" + value  # or a spreadsheet would run it as a formula
    return f"{value:.8g}" if isinstance(value, float) else value


def _per_trial_arrays(results: Results) -> dict[str, Array]:
    """Each metric as (curves, trials, rounds), NaN where a curve has none."""
    curves = results._manifest.curves
    shape = (len(curves), max(c.trials for c in curves), max(c.rounds for c in curves))
    arrays: dict[str, Array] = {"method": np.array([curve.label for curve in curves])}
    for place, curve in enumerate(curves):
        own = results.trials.get(curve.label, {})
        for name, values in own.items():
            if name in ("C", "subband_C"):
                estimates = np.full((curve.trials, *values.shape[1:]), np.nan, values.dtype)
                estimates[own["trial"]] = values
                arrays[f"{name}_{place}"] = estimates
            elif name != "trial" and not name.startswith(LOGGED):
                if name not in arrays:
                    blank = NOT_RUN if name == "status" else np.nan
                    arrays[name] = np.full(shape, blank, values.dtype)
                arrays[name][place, own["trial"], : curve.rounds] = values
    return arrays
