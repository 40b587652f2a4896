"""The finished blocks of a folder, gathered per curve."""

import io
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from ccm_torch.core.errors import unknown_name
from ccm_torch.core.options import as_flag
from ccm_torch.core.status import Status
from ccm_torch.execution.blocks import gaps
from ccm_torch.execution.folder import Notify, ResultFolder, pop_revision
from ccm_torch.execution.manifest import CurveRecord, Manifest, Plot
from ccm_torch.files.containers.arrays import Array
from ccm_torch.reporting.statistics import ALL_METRICS, RATES, Row, stopping_row, summary_rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Results:
    """What a study has produced so far, by curve label."""

    summary: list[Row]  # the rows of summary.csv
    stopping: list[Row]  # the rows of stopping.csv
    trials: dict[str, dict[str, Array]]  # (trials, rounds); see "trial"
    missing: dict[str, list[range]]  # trials that have not run yet
    _manifest: Manifest
    _seconds: dict[str, dict[str, float]]  # by label and device
    _outdated: dict[str, dict[str, int]] = field(default_factory=dict)  # trials by label and cause

    def cautions(self) -> Iterator[str]:
        """What a reader of the means must know."""
        if (
            self.summary
            and not self.stopping
            and self._manifest.settings.get("stop_at") is not None
        ):
            yield "--stop-at needs a method that bounds its precision, such as posterior"
        for label, causes in self._outdated.items():
            for cause, count in causes.items():
                yield (
                    f"{count} of the {len(self.trials[label]['trial'])} trials of {label} are "
                    f"outdated: {cause}; `ccm run --overwrite` computes them anew"
                )
        settings = {curve.label: curve.settings for curve in self._manifest.curves}
        for label, arrays in self.trials.items():
            status = arrays.get("status", np.zeros((0, 0)))
            if failed := (status == Status.FAILED).any(1).sum():
                yield f"{failed} trials of {label} failed; the means use their last estimate"
            if moved := (status == Status.MOVED).any(1).sum():
                yield (
                    f"in {moved} trials of {label} the reports do not fit at times"
                    + ", and the bound is withdrawn" * ("precision_bound" in arrays)
                    + f": {_why_moved(settings[label], arrays)}"
                )
            if skipped := (status == Status.SKIPPED).sum():
                yield (
                    f"{label} skipped {skipped} of {status.size} reports, "
                    "for a higher rank or a CQI of 15"
                )

    @property
    def outdated(self) -> dict[str, int]:
        """By label, the trials that other code than today's computed."""
        return {label: sum(causes.values()) for label, causes in self._outdated.items()}

    def plot(self, *metrics: str) -> "Figure":
        """A matplotlib figure of columns of the summary: by default, precision and rate."""
        from ccm_torch.reporting.plots import figure_of  # matplotlib is slow to import

        shown = [
            name
            for name in ("beam_precision", "subband_precision", *RATES)
            if any(row[name] for row in self.summary)
        ]
        for name in set(metrics) - {*ALL_METRICS}:
            raise unknown_name("metric", name, ALL_METRICS)
        return figure_of(Plot("plot", metrics or tuple(shown)), self.summary)

    def _repr_png_(self) -> bytes | None:
        if not self.summary:
            return None
        self.plot().savefig(image := io.BytesIO(), format="png", dpi=110)
        return image.getvalue()

    def __repr__(self) -> str:
        lines = [
            f"  {label}: round {row['round']} of {row['trials']} trials, "
            + ", ".join(f"{name} {row[name]:.4g}" for name in ALL_METRICS if row[name] is not None)
            + f", {row['failed']} failed" * bool(row["failed"])
            for label, row in {row["method"]: row for row in self.summary}.items()
        ]
        lines += [f"  {label}: {count} trials outdated" for label, count in self.outdated.items()]
        lines += [
            f"  {label}: {sum(map(len, gap))} trials missing" for label, gap in self.missing.items()
        ]
        return "\n".join(["Results", *lines])


def _why_moved(settings: dict[str, Any], arrays: dict[str, Array]) -> str:
    """A study tells its methods of a delay, so that is never the cause."""
    drawn = not str(settings.get("channels")).startswith("sha256:")
    stands = drawn and not (settings.get("report_period_ms") and settings.get("speed_kmh", True))
    bounds = "precision_bound" in arrays
    flaws = ["cqi_jitter_db", *["ue_averaging"] * (not bounds)]
    causes = [f"{as_flag(name)} has misled it" for name in flaws if settings.get(name)]
    if stands or not drawn:
        causes.append("its chains are stuck" if bounds else "noise has misled it")
    if not stands:
        how = "more than it predicted" if "long_term_nmse" in arrays else "(if so, try tracker)"
        causes.append(
            "if the file has a time axis, " * (not drawn) + f"the channel has moved {how}"
        )
    return ", or ".join(causes) + ", or it is a false alarm" * bool(stands)


def gather(folder: ResultFolder, notify: Notify, manifest: Manifest | None = None) -> Results:
    manifest = manifest or folder.manifest()
    results = Results([], [], {}, {}, manifest, {})
    for curve in manifest.curves:
        arrays, covered, seconds, outdated = _join_blocks(folder, curve, notify)
        if missing := list(gaps(covered, curve.trials)):
            results.missing[curve.label] = missing
        if not arrays:
            continue
        results.trials[curve.label], results._seconds[curve.label] = arrays, seconds
        if outdated:
            results._outdated[curve.label] = outdated
        results.summary.extend(summary_rows(curve, arrays))
        target = manifest.settings.get("stop_at")
        if target is not None and "precision_bound" in arrays:
            results.stopping.append(stopping_row(curve, arrays, target))
    return results


def _join_blocks(
    folder: ResultFolder, curve: CurveRecord, notify: Notify
) -> tuple[dict[str, Array], list[range], dict[str, float], dict[str, int]]:
    parts, covered, reached = defaultdict(list), [], 0
    seconds: dict[str, float] = defaultdict(float)
    outdated: Counter[str] = Counter()
    for trials, block in folder.blocks(curve.fingerprint, notify):
        # Blocks may overlap, or go past the trials now asked for.
        new = range(max(trials.start, reached), min(trials.stop, curve.trials))
        if new:
            if (revision := pop_revision(block)) != curve.revision:
                outdated[_cause(revision, curve)] += len(new)
            seconds[str(block.pop("device"))] += float(block.pop("seconds"))
            for name, values in (block | {"trial": np.array(trials)}).items():
                parts[name].append(values[new.start - trials.start : new.stop - trials.start])
            covered.append(new)
            reached = new.stop
    arrays = {name: np.concatenate(values) for name, values in parts.items()}
    return arrays, covered, dict(seconds), dict(outdated)


def _cause(made_by: dict[str, str], curve: CurveRecord) -> str:
    if not made_by:
        return f"they are from an earlier release, whose {curve.method} may differ"
    changed = {name for name, _ in made_by.items() ^ curve.revision.items()}
    return f"{curve.method} has changed ({', '.join(sorted(changed))})"
