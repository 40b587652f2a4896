"""Running blocks in one single-threaded process per core or GPU."""

import os
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import contextmanager
from typing import Any

import loky
import torch

from ccm_torch.core.errors import RunError
from ccm_torch.execution.blocks import Block
from ccm_torch.execution.resources import usable_cores, usable_memory
from ccm_torch.execution.work import Work, compute_block
from ccm_torch.files.containers.arrays import Array

WORKER_BYTES = 2**30
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
_PARENTS_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR2") if hasattr(signal, name)
]

Job = tuple[Work, Block]
Deliver = Callable[[Block, dict[str, Array]], None]


def place_workers(devices: Sequence[torch.device], count: int | None) -> list[torch.device]:
    """The device of each worker."""
    if count is None and devices[0].type == "cpu":
        count = max(1, min(usable_cores(), usable_memory() // WORKER_BYTES))
    return [devices[index % len(devices)] for index in range(count or len(devices))]


def run_blocks(jobs: Iterable[Job], places: Sequence[torch.device], deliver: Deliver) -> None:
    """Compute every job, and hand each result over in this process as soon as it is there."""
    on_gpus = places[0].type != "cpu"
    if len(places) == 1 and not on_gpus:
        for work, block in jobs:
            deliver(block, compute_block(work, block.trials, places[0]))
        return
    # An executor each ties a worker to its GPU.
    executors = [_executor(1) for _ in places]
    workers = list(zip(executors, places, strict=True))
    if on_gpus:
        executors.append(_executor(len(places)))
        jobs = loaded_ahead(jobs, executors[-1], len(places))
    try:
        _feed(iter(jobs), workers, deliver)
    except BrokenExecutor as error:
        raise RunError(
            "a worker died, perhaps out of memory: try fewer --workers or a smaller --block-size"
        ) from error
    finally:
        for executor in executors:
            executor.shutdown(kill_workers=True)


def _executor(processes: int) -> Any:
    return loky.ProcessPoolExecutor(
        processes, initializer=_serve, initargs=(os.getpid(),), env=ONE_THREAD
    )


def loaded_ahead(jobs: Iterable[Job], loader: Executor, lead: int) -> Iterator[Job]:
    """The jobs, while `loader` is already at the next `lead` of them."""
    waiting: deque[tuple[Future[Work], Block]] = deque()
    for work, block in jobs:
        with _signals_held():
            waiting.append((loader.submit(work.loaded, block.trials), block))
        if len(waiting) > lead:
            future, first = waiting.popleft()
            yield future.result(), first
    for future, block in waiting:
        yield future.result(), block


def _feed(jobs: Iterator[Job], idle: list[tuple[Any, torch.device]], deliver: Deliver) -> None:
    running: dict[Future[dict[str, Array]], tuple[Block, tuple[Any, torch.device]]] = {}
    while True:
        while idle and (job := next(jobs, None)):
            (work, block), (executor, device) = job, idle.pop()
            with _signals_held():
                future = executor.submit(compute_block, work, block.trials, device)
            running[future] = (block, (executor, device))
        if not running:
            return
        done = wait(running, return_when=FIRST_COMPLETED).done
        for future in sorted(done, key=lambda future: future.exception() is not None):
            block, worker = running.pop(future)
            deliver(block, future.result())
            idle.append(worker)


@contextmanager
def _signals_held() -> Iterator[None]:
    """A new worker inherits the mask, so Ctrl-C cannot catch it while it is still importing."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, _PARENTS_SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _serve(parent: int) -> None:
    """The parent decides when to stop. If it is killed outright, its workers follow."""
    for number in _PARENTS_SIGNALS:
        signal.signal(number, signal.SIG_IGN)

    def follow() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=follow, daemon=True).start()
