"""The finished blocks of a folder, gathered per curve."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from ccm_torch.execution.blocks import gaps
from ccm_torch.execution.folder import Notify, ResultFolder
from ccm_torch.execution.manifest import CurveRecord, Manifest
from ccm_torch.files.arrays import Array
from ccm_torch.reporting.statistics import Row, stopping_row, summary_rows


@dataclass(frozen=True)
class Results:
    """What a study has produced so far, by curve label."""

    summary: list[Row] = field(repr=False)  # the rows of summary.csv
    stopping: list[Row]  # the rows of stopping.csv
    trials: dict[str, dict[str, Array]] = field(repr=False)  # (trials, rounds); see "trial"
    missing: dict[str, list[range]]  # trials that have not run yet
    _manifest: Manifest = field(repr=False)
    _seconds: dict[str, dict[str, float]] = field(repr=False)  # by label and device


def gather(folder: ResultFolder, notify: Notify) -> Results:
    manifest = folder.manifest()
    results = Results([], [], {}, {}, manifest, {})
    for curve in manifest.curves:
        arrays, covered, seconds = _join_blocks(folder, curve, notify)
        if missing := list(gaps(covered, curve.trials)):
            results.missing[curve.label] = missing
        if not arrays:
            continue
        results.trials[curve.label], results._seconds[curve.label] = arrays, seconds
        results.summary.extend(summary_rows(curve, arrays))
        target = manifest.settings.get("stop_at")
        if target is not None and "precision_bound" in arrays:
            results.stopping.append(stopping_row(curve, arrays, target))
    return results


def _join_blocks(
    folder: ResultFolder, curve: CurveRecord, notify: Notify
) -> tuple[dict[str, Array], list[range], dict[str, float]]:
    parts, covered, reached = defaultdict(list), [], 0
    seconds: dict[str, float] = defaultdict(float)
    for trials, block in folder.blocks(curve.fingerprint, notify):
        # Blocks may overlap, or go past the trials now asked for.
        new = range(max(trials.start, reached), min(trials.stop, curve.trials))
        if new:
            seconds[str(block.pop("device"))] += float(block.pop("seconds"))
            for name, values in (block | {"trial": np.array(trials)}).items():
                parts[name].append(values[new.start - trials.start : new.stop - trials.start])
            covered.append(new)
            reached = new.stop
    return {name: np.concatenate(values) for name, values in parts.items()}, covered, dict(seconds)
