"""Drawing channels and computing blocks, in one single-threaded process per core or GPU."""

import os
import shutil
import signal
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import loky
import torch

from ccm_torch.core.errors import RunError
from ccm_torch.core.imports import IN_WORKER
from ccm_torch.core.spool import Part, Spool
from ccm_torch.execution.blocks import Block
from ccm_torch.execution.resources import usable_cores, usable_memory
from ccm_torch.execution.schedule import Job, Schedule
from ccm_torch.execution.scratch import scratch_folder
from ccm_torch.execution.work import compute_block, draw_part
from ccm_torch.execution.worker import PARENTS_SIGNALS, serve
from ccm_torch.files.containers.arrays import Array

WORKER_BYTES = 2**30
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
# loky would take the libraries that a worker loads for a leak, and start it anew.
WORKER_ENVIRONMENT = {IN_WORKER: "1", "LOKY_MAX_MEMORY_LEAK_SIZE": str(2**50)}

Deliver = Callable[[Block, dict[str, Array]], None]


def place_workers(devices: Sequence[torch.device], count: int | None) -> list[torch.device]:
    """The device of each worker."""
    if count is None and devices[0].type == "cpu":
        count = cpu_workers()
    return [devices[index % len(devices)] for index in range(count or len(devices))]


def cpu_workers() -> int:
    return max(1, min(usable_cores(), usable_memory() // WORKER_BYTES))


def drawers_beside(gpu_workers: int) -> int:
    """One for each core, in the half of the memory that the drawn channels leave."""
    return max(1, min(usable_cores(), usable_memory() // 2 // WORKER_BYTES - gpu_workers))


def run_blocks(jobs: Sequence[Job], places: Sequence[torch.device], deliver: Deliver) -> None:
    """Compute every job, and hand each result over in this process as soon as it is there."""
    drawers = 0 if places[0].type == "cpu" else drawers_beside(len(places))
    with scratch_folder() as scratch:
        # The folder may well be held in memory.
        budget = min(shutil.disk_usage(scratch).free, usable_memory()) // 2
        schedule = Schedule(jobs, Spool(Path(scratch)), budget, lead=len(places))
        if len(places) + drawers == 1:
            _work_alone(schedule, places[0], deliver)
            return
        workers = [_Worker(place, scratch) for place in (*places, *[None] * drawers)]
        try:
            _feed(schedule, workers, deliver)
        except BrokenExecutor as error:
            raise RunError(
                "a worker died, perhaps out of memory: "
                "try fewer --workers, fewer cores beside a GPU, or a smaller --block-size"
            ) from error
        finally:
            for worker in workers:
                worker.executor.shutdown(kill_workers=True)


def _work_alone(schedule: Schedule, device: torch.device, deliver: Deliver) -> None:
    while True:
        if job := schedule.next_job():
            work, block = job
            deliver(block, compute_block(work, block.trials, device))
            schedule.finished(block)
        elif part := schedule.next_part():
            draw_part(part, schedule.spool)
            schedule.drawn(part)
        else:
            return


class _Worker:
    """One process. That of a CPU draws too, and one without a device does nothing else."""

    def __init__(self, device: torch.device | None, scratch: str) -> None:
        self.device, self.draws = device, device is None or device.type == "cpu"
        hidden = {"CUDA_VISIBLE_DEVICES": ""} if device is None else {}
        self.executor = loky.ProcessPoolExecutor(
            1,
            initializer=serve,
            initargs=(os.getpid(), scratch, device is None),
            env=ONE_THREAD | WORKER_ENVIRONMENT | hidden,
        )

    def take(self, schedule: Schedule) -> tuple[Future[Any], Block | Part] | None:
        if self.device is not None and (job := schedule.next_job()):
            work, block = job
            return self.submit(compute_block, work, block.trials, self.device), block
        if self.draws and (part := schedule.next_part()):
            return self.submit(draw_part, part, schedule.spool), part
        return None

    def submit(self, *call: Any) -> Future[Any]:
        with _signals_held():
            future: Future[Any] = self.executor.submit(*call)
        return future


def _feed(schedule: Schedule, workers: Sequence[_Worker], deliver: Deliver) -> None:
    for worker in workers:
        if worker.device is not None:
            worker.submit(int)  # so that it starts while its first channels are drawn
    running: dict[_Worker, tuple[Future[Any], Block | Part]] = {}
    while True:
        for worker in workers:
            if worker not in running and (task := worker.take(schedule)):
                running[worker] = task
        if not running:
            return
        done = wait([future for future, _ in running.values()], return_when=FIRST_COMPLETED).done
        # What is finished is handed over before a failure ends the run.
        ended = [worker for worker, (future, _) in running.items() if future in done]
        for worker in sorted(ended, key=lambda one: running[one][0].exception() is not None):
            future, subject = running.pop(worker)
            result = future.result()
            if isinstance(subject, Block):
                deliver(subject, result)
                schedule.finished(subject)
            else:
                schedule.drawn(subject)


@contextmanager
def _signals_held() -> Iterator[None]:
    """A new worker inherits the mask, so Ctrl-C cannot catch it while it is still importing."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, PARENTS_SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
