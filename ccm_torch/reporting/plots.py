"""Plots of a summary, sized for one or two columns of a paper."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ccm_torch.execution.folder import PLOT_SUFFIXES
from ccm_torch.execution.manifest import Plot
from ccm_torch.files.atomic import atomic_write
from ccm_torch.files.containers.arrays import Array
from ccm_torch.reporting.statistics import Row

AXIS_LABELS = {
    "rmse_db": "RMSE (dB)",
    "nmse_db": "NMSE (dB)",
    "beam_precision": "Beam precision",
    "subband_precision": "Subband precision",
    "sgcs": "SGCS",
    "sum_rate": "Sum rate (bit/s/Hz per cell)",
    "throughput": "Throughput (bit/s/Hz)",
    "throughput_ratio": "Throughput over Type I's",
    "speed_kmh": "Speed (km/h)",
    "cell_users": "Users in the cell",
    "round": "Feedback round",
    "feedback_bits": "Feedback bits (PMI and CQI)",
}
# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
# Paul Tol's muted ones, so that no benchmark looks like a method.
BENCHMARK_COLOURS = ("#332288", "#882255", "#999933", "#555555", "#44AA99")
MARKERS = "os^Dv<P>"
BENCHMARK_DASHES = (":", "--", "-.", (0, (6, 1.5, 1, 1.5, 1, 1.5)), (0, (9, 3)))
STYLE: Any = {
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "font.size": 10,
    "axes.titlesize": 10,
    "figure.titlesize": 10,
    "legend.fontsize": 8.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "text.usetex": False,
}


def figure_of(plot: Plot, summary: Sequence[Row]) -> Figure:
    curves: dict[str, list[Row]] = {}
    for row in summary:
        curves.setdefault(row["method"], []).append(row)
    with matplotlib.rc_context(STYLE):
        return draw(plot, curves)


def save(figure: Figure, folder: Path, name: str) -> None:
    with matplotlib.rc_context(STYLE):
        for suffix in PLOT_SUFFIXES:
            undated = {"CreationDate": None} if suffix == ".pdf" else None
            with atomic_write(folder / Path(name + suffix).name) as stream:
                figure.savefig(stream, format=suffix[1:], dpi=200, metadata=undated)


def draw(plot: Plot, curves: dict[str, list[Row]]) -> Figure:
    panels = [(metric, against) for metric in plot.metrics for against in plot.against]
    figure = Figure(layout="constrained")
    handles: dict[str, Any] = {}
    for axes, panel in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        handles = _draw_panel(axes, *panel, curves) | handles
    labels = [label for label in curves if label in handles]
    width = 4.2 if len(panels) == 1 else 7.4
    columns = max(1, min(4, int(width / (0.6 + 0.056 * max(map(len, labels), default=0)))))
    rows = max(1, math.ceil(len(labels) / columns))
    columns = math.ceil(len(labels) / rows)
    figure.set_size_inches(width, 3.1 + 0.19 * rows)
    if labels:
        lines = [handles[label] for label in labels]
        blank = [" "] * len(labels)
        legend = figure.legend(
            lines, blank, loc="outside lower center", ncols=columns, frameon=False
        )
        for text, label in zip(legend.get_texts(), labels, strict=True):
            text.set(text=label, parse_math=False)  # users' labels stay as typed
    unit = "cells" if plot.metrics == ("sum_rate",) else "trials"
    counts = sorted({row[unit] for rows in curves.values() for row in rows if row[unit]})
    size = f"{' to '.join(map(str, dict.fromkeys(counts[:1] + counts[-1:])))} {unit}, 95% intervals"
    figure.suptitle(f"{plot.title}\n{size}" if plot.title else size)
    return figure


def _draw_panel(
    axes: Axes, metric: str, against: str, curves: dict[str, list[Row]]
) -> dict[str, Any]:
    handles, methods, benchmarks = {}, 0, 0
    for label, rows in curves.items():
        x, mean, low, high = (
            np.array([row[name] for row in rows], float)
            for name in (against, metric, f"{metric}_low", f"{metric}_high")
        )
        if np.isnan(mean).all():
            continue
        if rows[0]["rmse_db"] is None:
            curve = (x, mean, low, high)
            handles[label] = _draw_benchmark(axes, benchmarks, against, *curve)
            benchmarks += 1
            continue
        colour, spacing = COLOURS[methods % len(COLOURS)], max(1, len(x) // 7)
        axes.fill_between(x, low, high, color=colour, alpha=0.13, linewidth=0)
        (handles[label],) = axes.plot(
            x,
            mean,
            color=colour,
            linewidth=1.3,
            marker=MARKERS[methods % len(MARKERS)],
            markersize=4,
            markerfacecolor="white",
            markevery=(methods % spacing, spacing),
        )
        methods += 1
    axes.set(xlabel=AXIS_LABELS[against], ylabel=AXIS_LABELS[metric])
    axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, steps=[1, 2, 5, 10]))
    axes.set_xlim(left=0)
    return handles


def _draw_benchmark(
    axes: Axes, place: int, against: str, x: Array, mean: Array, low: Array, high: Array
) -> Any:
    """A level spans the plot, with a star at the bits of its one report."""
    colour = BENCHMARK_COLOURS[place % len(BENCHMARK_COLOURS)]
    dashes = BENCHMARK_DASHES[(place + place // len(BENCHMARK_COLOURS)) % len(BENCHMARK_DASHES)]
    line: Any = {"color": colour, "linestyle": dashes, "linewidth": 1.3}
    band: Any = {"color": colour, "alpha": 0.09, "linewidth": 0}
    if np.ptp(mean) > 0 or against not in ("round", "feedback_bits"):
        axes.fill_between(x, low, high, **band)
        return axes.plot(x, mean, **line)[0]
    if np.isfinite(low[0]):
        axes.axhspan(low[0], high[0], **band)
    if against == "feedback_bits" and x[0]:
        axes.plot(x[0], mean[0], "*", color=colour, markersize=9)
    return axes.axhline(mean[0], **line)
