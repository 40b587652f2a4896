"""ccm bench."""

import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import loky

from ccm_torch.cli.display import say, show_rows
from ccm_torch.core.devices import block_size_on, describe_devices, resolve_devices
from ccm_torch.core.errors import InputError
from ccm_torch.diagnostics.latency import latencies
from ccm_torch.diagnostics.meters import processor_name
from ccm_torch.diagnostics.peers import compare_with_peers
from ccm_torch.diagnostics.problems import Sample
from ccm_torch.diagnostics.rates import rates
from ccm_torch.diagnostics.rounds import launch_counts, tracker_costs
from ccm_torch.diagnostics.settings import Bench
from ccm_torch.diagnostics.throughput import size_costs, study_costs
from ccm_torch.execution.manifest import software_versions
from ccm_torch.execution.workers import place_workers
from ccm_torch.files.atomic import atomic_write, ensure_writable
from ccm_torch.nr.panel import Panel
from ccm_torch.reporting.statistics import Row

TITLES = {
    "studies": "Whole studies on UMa: 32 antennas, 8 ports, 35 rounds unless flagged",
    "rates": "Trials a second: channels drawn by all cores, and computed by all workers",
    "launches": "Operations and waits for the device, in rounds 2 to 35 of one block",
    "tracker": "The tracker on walking users, on one core or GPU",
    "latency": "One update of a station, over its first 20 rounds, on one core or GPU",
    "peers": "One cold solve at 32 antennas and 10 rounds, on one core or GPU",
    "sizes": "One block of 4 trials, on one core or GPU",
}


def main(**flags: Any) -> None:
    bench = Bench(**flags)
    devices, out = resolve_devices(bench.device), Path(bench.out)
    if out.is_dir():
        raise InputError(f"--out must name a file, but {out} is a folder")
    ensure_writable(out.parent)
    parts: dict[str, Iterator[Row]] = {"studies": study_costs(bench)}
    batch = block_size_on(devices[0])
    # Only a full block shows how fast a GPU uses channels up.
    full = batch if devices[0].type == "cuda" else min(batch, bench.trials)
    parts["rates"] = rates(place_workers(devices, bench.workers), full)
    parts["latency"] = latencies(devices[0])
    parts["tracker"] = tracker_costs(devices[0], min(batch, bench.trials), bench.scaling)
    parts["launches"] = launch_counts(devices[0], min(batch, bench.trials))
    if bench.peers:
        parts["peers"] = compare_with_peers(Sample.draw(batch, 10, 32, Panel(2, 2)), devices[0])
    if bench.scaling:
        parts["sizes"] = size_costs(devices[0])

    hardware = {
        "processor": processor_name(),
        "cores": loky.cpu_count(),
        "device": describe_devices(devices, bench.device),
    }
    say("; ".join(f"{name}: {value}" for name, value in hardware.items()))
    figures: dict[str, Any] = {"hardware": hardware, "versions": software_versions()}
    for name, rows in parts.items():
        for row in rows:
            figures.setdefault(name, []).append({key: _as_json(cell) for key, cell in row.items()})
            say(f"measured {next(iter(row.values()))}")
            with atomic_write(out) as stream:
                stream.write(json.dumps(figures, indent=2).encode() + b"\n")
        show_rows(TITLES[name], figures[name])
    say(f"wrote {out}")


def _as_json(cell: Any) -> Any:
    if isinstance(cell, float):
        return float(f"{cell:.4g}") if math.isfinite(cell) else None
    return cell
