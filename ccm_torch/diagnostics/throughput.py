"""The cost of whole studies, and how it grows with rounds and array size."""

import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch

from ccm_torch.core.devices import resolve_devices
from ccm_torch.core.status import Status
from ccm_torch.diagnostics.cases import CASES, as_flags
from ccm_torch.diagnostics.meters import PeakMemory, in_fresh_process, product_rate
from ccm_torch.diagnostics.settings import Bench
from ccm_torch.execution.settings import Execution
from ccm_torch.execution.work import compute_block
from ccm_torch.execution.workers import place_workers
from ccm_torch.reporting.results import gather
from ccm_torch.reporting.statistics import Row
from ccm_torch.studies.curves import plan_curves
from ccm_torch.studies.runner import Observer, prepare
from ccm_torch.studies.settings import Study

METHODS = ("cutting-plane", "posterior")
SIZES = (("8x2", 8, 35), ("8x2", 8, 100), ("8x2", 8, 350), ("8x4", 16, 35), ("16x4", 32, 35))
SIZE_TRIALS = 4


def study_costs(bench: Bench) -> Iterator[Row]:
    cases = [(method, variant, 1) for method, variant in CASES]
    if bench.scaling:
        cases += [(method, {}, 10) for method in METHODS]
    execution = Execution(device=bench.device, workers=bench.workers)
    for method, variant, factor in cases:
        study = Study(methods=(method,), trials=factor * bench.trials, **variant)
        yield {"method": method, "flags": as_flags(variant)} | study_cost(study, execution)


def study_cost(study: Study, execution: Execution) -> Row:
    """Everything counts: starting the workers, drawing the channels, and writing the blocks."""
    with tempfile.TemporaryDirectory() as scratch:
        run = prepare(study, replace(execution, out=scratch), Observer())
        record, size = run.manifest.curves[0], run.manifest.block_size
        places = place_workers(resolve_devices(execution.device), execution.workers)
        places = places[: -(-record.trials // size)]
        rate = product_rate(places)
        with PeakMemory(0.1) as memory:
            started = time.perf_counter()
            run.compute(execution)
            seconds = time.perf_counter() - started
        rate = (rate + product_rate(places)) / 2
        status = gather(run.folder, run.observer.note).trials[record.label]["status"]
    return {
        "method": record.method,
        "ue_antennas": study.ue_antennas,
        "ceq_db": study.ceq_db,
        "trials": record.trials,
        "workers": len(places),
        "block_size": size,
        "seconds": seconds,
        "gflops": rate,
        "gflop_equivalents_per_trial": seconds * rate / record.trials,
        "peak_mb_per_worker": memory.child if len(places) > 1 else memory.own,
        "failed": int((status == Status.FAILED).any(1).sum()),
    }


def size_costs(device: torch.device) -> Iterator[Row]:
    for method in METHODS:
        for panel, ports, rounds in SIZES:
            study = Study(methods=(method,), panel=panel, ports=ports, rounds=rounds)
            # With this threshold freed tensors go back to the system, so the peak is their own.
            yield in_fresh_process(block_cost, study, device, MALLOC_MMAP_THRESHOLD_="65536")


def block_cost(study: Study, device: torch.device) -> Row:
    """One small block in this process, after a warm-up that loads the code and the channels."""
    curve, trials = plan_curves(study)[0][0], range(SIZE_TRIALS)
    compute_block(plan_curves(replace(study, rounds=2))[0][0], trials, device)
    with PeakMemory(0.005) as memory:
        results: dict[str, Any] = compute_block(curve, trials, device)
    on_gpu = device.type == "cuda"
    grown = torch.cuda.max_memory_allocated(device) / 1e6 if on_gpu else memory.own - memory.start
    return {
        "method": curve.record.method,
        "antennas": curve.scenario.panel.size,
        "ports": study.ports,
        "rounds": study.rounds,
        "seconds_per_trial": float(results["seconds"]) / len(trials),
        "mb_per_trial": grown / len(trials),
        "beam_precision": float(results["beam_precision"][:, -1].mean()),
        "failed": int((results["status"] == Status.FAILED).any(1).sum()),
    }
