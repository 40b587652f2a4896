"""Means over trials, with 95% intervals. No trial is ever left out of one."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.special

from ccm_torch.core.status import Status
from ccm_torch.execution.manifest import CurveRecord
from ccm_torch.files.containers.arrays import Array

METRICS = ("rmse_db", "beam_precision", "nmse_db")
RATES = ("sum_rate", "throughput")  # of a whole cell, where there are cells
SUBBAND_METRICS = ("subband_precision", "sgcs")
ALL_METRICS = (*METRICS, "sum_rate", *SUBBAND_METRICS, "throughput")
OUTCOMES = (
    Status.SOLVED,
    Status.RELAXED,
    Status.COLLAPSED,
    Status.FAILED,
    Status.MOVED,
    Status.SKIPPED,
)
SUMMARY_COLUMNS = (
    *("method", "round", "trials", *METRICS),
    *(f"{metric}_{end}" for metric in METRICS for end in ("low", "high")),
    *(outcome.name.lower() for outcome in OUTCOMES[:4]),
    *("feedback_bits", "predicted_precision", "bound_coverage"),
    *(outcome.name.lower() for outcome in OUTCOMES[4:]),
    *("sum_rate", "sum_rate_low", "sum_rate_high", "pilot_ports"),
    *(metric + end for metric in SUBBAND_METRICS for end in ("", "_low", "_high")),
    *("cells", "bound_withdrawn"),
    *("throughput", "throughput_low", "throughput_high"),
)

Row = dict[str, Any]


def mean_interval(values: Array) -> Array:
    """Mean, low and high end over the first axis, by Student's t; NaN ends for one trial."""
    count, mean = len(values), values.mean(0)
    if count == 1:
        return np.array([mean, mean * np.nan, mean * np.nan])
    half = scipy.special.stdtrit(count - 1, 0.975) * values.std(0, ddof=1) / np.sqrt(count)
    return np.array([mean, mean - half, mean + half])


def score_interval(name: str, values: Array) -> Array:
    """No end lies outside what a precision or a rate can be."""
    return mean_interval(values).clip(0, None if name in RATES else 1)


def bound_shares(precision: Array, bound: Array) -> dict[str, Array]:
    """Over the first axis. A withdrawn bound is 0, and neither holds nor fails."""
    given = bound > 0
    with np.errstate(invalid="ignore"):
        coverage = (given & (precision >= bound)).sum(0) / given.sum(0)
    return {"bound_coverage": coverage, "bound_withdrawn": (bound == 0).mean(0)}


def summary_rows(curve: CurveRecord, arrays: Mapping[str, Array]) -> list[Row]:
    """A row per round. What a method does not give is None."""
    precision, rounds = arrays[curve.bounded], np.arange(1, curve.rounds + 1)
    shares = arrays.keys() & {"beam_precision", *SUBBAND_METRICS}
    intervals = {name: score_interval(name, arrays[name]) for name in shares}
    for name in arrays.keys() & {"rmse", "nmse"}:
        linear = mean_interval(arrays[name])
        intervals[f"{name}_db"] = 10 * np.log10(np.where(linear > 0, linear, np.nan))
    for name in arrays.keys() & {*RATES}:
        intervals[name] = score_interval(name, arrays[name][:: curve.group])
    columns: dict[str, Array] = {"round": rounds}
    for metric, (mean, low, high) in intervals.items():
        columns |= {metric: mean, f"{metric}_low": low, f"{metric}_high": high}
    status = arrays.get("status", np.full(precision.shape, Status.SOLVED))
    columns |= {outcome.name.lower(): (status == outcome).sum(0) for outcome in OUTCOMES}
    every = curve.report_every or (1 if "status" in arrays else curve.rounds)
    reports = -(-rounds // every)
    columns["feedback_bits"] = curve.report_bits * reports
    if curve.pilot_ports is not None:
        columns["pilot_ports"] = curve.pilot_ports * reports
    if "predicted_precision" in arrays:
        columns["predicted_precision"] = arrays["predicted_precision"].mean(0)
    if "precision_bound" in arrays:
        columns |= bound_shares(precision, arrays["precision_bound"])
    blank = dict.fromkeys(SUMMARY_COLUMNS) | {"method": curve.label, "trials": len(precision)}
    blank["cells"] = len(precision) // curve.group if "sum_rate" in arrays else None
    return [
        blank | {name: col[index].item() for name, col in columns.items() if ~np.isnan(col[index])}
        for index in range(curve.rounds)
    ]


def stopping_row(curve: CurveRecord, arrays: Mapping[str, Array], target: float) -> Row:
    """Each trial stops once its bound reaches `target`, or else after the last round."""
    sure = arrays["precision_bound"] >= target
    last = np.where(sure.any(1), sure.argmax(1), curve.rounds - 1)
    then = {
        name: arrays[name][np.arange(len(last)), last]
        for name in arrays.keys() & {"beam_precision", "subband_precision"}
    }
    return {
        "method": curve.label,
        "stop_at": target,
        "trials": len(last),
        "stopped": int(sure.any(1).sum()),
        "mean_rounds": float(last.mean() + 1),
        "median_rounds": float(np.median(last) + 1),
        "beam_precision": float(then["beam_precision"].mean()),
        "share_on_target": float((then[curve.bounded] >= target).mean()),
        "subband_precision": float(then["subband_precision"].mean()) if len(then) > 1 else None,
    }
