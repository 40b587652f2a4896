"""A study from its settings to its result folder."""

import os
import tempfile
import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch

from ccm_torch.core.devices import describe_devices, resolve_devices
from ccm_torch.core.errors import InputWarning
from ccm_torch.core.options import documenting
from ccm_torch.execution.blocks import Block, choose_block_size, missing_blocks
from ccm_torch.execution.folder import ResultFolder
from ccm_torch.execution.manifest import DEFAULT_PLOTS, Manifest, Plot
from ccm_torch.execution.settings import Execution
from ccm_torch.execution.workers import place_workers, run_blocks
from ccm_torch.files.containers.arrays import Array
from ccm_torch.reporting.report import write_report
from ccm_torch.reporting.results import Results, gather
from ccm_torch.studies.curves import Curve, plan_curves
from ccm_torch.studies.settings import Study
from ccm_torch.studies.study_file import load_settings


class Observer:
    """Hears how a run goes. This one passes warnings on to Python's and is otherwise silent."""

    def note(self, text: str) -> None:
        if text.startswith("warning: "):
            warnings.warn(text.removeprefix("warning: "), InputWarning, stacklevel=2)

    def begin(self, trials: int) -> None:
        """This many trials, over all curves, are about to be computed."""

    def advance(self, trials: int) -> None:
        """This many more are done."""


@dataclass(frozen=True)
class Run:
    """A checked study that has claimed its folder."""

    curves: list[Curve]
    folder: ResultFolder
    manifest: Manifest
    observer: Observer

    def compute(self, execution: Execution) -> None:
        """Compute the shard's blocks that the folder lacks."""
        manifest, observer, started = self.manifest, self.observer, time.perf_counter()
        own = missing_blocks(manifest.curves, {}, manifest.block_size, execution.shard_of)
        finished = self.folder.finished(manifest, observer.note, own)
        blocks = missing_blocks(manifest.curves, finished, manifest.block_size, execution.shard_of)
        if not blocks:
            observer.note("every block is already there")
            return
        places = place_workers(resolve_devices(execution.device), execution.workers)[: len(blocks)]
        kept = sum(map(len, finished.values()))
        observer.note(
            f"device: {manifest.device}; workers: {len(places)}; "
            f"{len(blocks)} blocks of up to {manifest.block_size} trials to compute"
            + (f", {kept} kept" if kept else "")
        )
        observer.begin(sum(len(block.trials) for block in blocks))
        curves = {curve.record.fingerprint: curve for curve in self.curves}

        def deliver(block: Block, results: dict[str, Array]) -> None:
            self.folder.write_block(curves[block.fingerprint].record, block.trials, results)
            observer.advance(len(block.trials))

        run_blocks([(curves[block.fingerprint], block) for block in blocks], places, deliver)
        timings = {"wall_seconds": round(time.perf_counter() - started, 3), "workers": len(places)}
        replace(manifest, timings=timings).write(self.folder.manifest_path)

    @property
    def looks_complete(self) -> bool:
        """By the blocks' names alone, so that a shard need not read them."""
        listed = self.folder.finished(self.manifest, self.observer.note, checked=())
        return not missing_blocks(self.manifest.curves, listed, self.manifest.block_size)

    def finish(self, execution: Execution) -> Results:
        """Write tables and plots. A shard leaves that to the one that completes the study."""
        results = gather(self.folder, notify=lambda _: None)
        if execution.shard_of[1] == 1 or not results.missing:
            write_report(self.folder, results)
        return results


def prepare(
    study: Study,
    execution: Execution,
    observer: Observer,
    plots: Sequence[Plot] = DEFAULT_PLOTS,
    remote_gpu_bytes: int | None = None,
) -> Run:
    """Check everything and claim the folder, before any long work."""
    assert execution.out is not None
    devices = resolve_devices(execution.device)
    curves, notes = plan_curves(study)
    for note in notes:
        observer.note(note)
    gpus = [device for device in devices if device.type == "cuda"]
    memory = min((torch.cuda.get_device_properties(gpu).total_memory for gpu in gpus), default=None)
    needed = max(curve.scenario.bytes_per_trial for curve in curves)
    size = execution.block_size or choose_block_size(needed, remote_gpu_bytes or memory)
    if plots == DEFAULT_PLOTS:
        causes = {
            "sum_rate": "cell_users",
            "subband_precision": "subbands",
            "throughput": "throughput",
        }
        for metric, setting in causes.items():
            if any(setting in curve.record.settings for curve in curves):
                plots = (*plots, Plot(metric, (metric,)))
    wanted = Manifest(
        settings={name: study.value_of(name) for name in vars(study)}
        | {"rounds": study.rounds or curves[0].record.rounds},
        curves=tuple(curve.record for curve in curves),
        plots=tuple(plots),
        block_size=size,
        device=describe_devices(devices, execution.device),
    )
    folder = ResultFolder(Path(execution.out).expanduser())
    manifest = folder.claim(
        wanted,
        observer.note,
        overwrite=execution.overwrite,
        keep_block_size=execution.block_size is None,
    )
    return Run(curves, folder, manifest, observer)


@documenting(Study, Execution)
def run_study(study_file: str | os.PathLike[str] | None = None, /, **settings: Any) -> Results:
    """Run a study and return its results. `settings` are the flags of `ccm run`, with underscores.

    With `out`, the result folder is written and a second call resumes it.

    >>> results = run_study(channels="rayleigh", methods=["baseline"], trials=4, rounds=3)
    >>> results.trials["baseline"]["beam_precision"].shape
    (4, 3)
    """
    study, execution = load_settings(Path(study_file) if study_file else None, settings)
    with tempfile.TemporaryDirectory() as scratch:
        run = prepare(study, replace(execution, out=execution.out or scratch), Observer())
        run.compute(execution)
        results = run.finish(execution) if execution.out else gather(run.folder, run.observer.note)
    for caution in results.cautions():
        run.observer.note(f"warning: {caution}")
    return results
