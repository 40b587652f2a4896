"""Instruments for the benchmarks: the machine's speed, peak memory, and a fresh process."""

import platform
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, Self, TypeVar

import loky
import psutil
import torch

from ccm_torch.core.devices import single_thread
from ccm_torch.execution.workers import ONE_THREAD

T = TypeVar("T")


def processor_name() -> str:
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        return next(line.partition(":")[2].strip() for line in lines if "model name" in line)
    return platform.processor() or platform.machine()


def product_rate(places: Sequence[torch.device], seconds: float = 1.5) -> float:
    """GFLOP/s of float64 matrix products, with all `places` at work together."""

    def best_rate(device: torch.device) -> float:
        size = 1024 if device.type == "cpu" else 4096
        matrix = torch.ones(size, size, dtype=torch.float64, device=device)
        end, times = time.perf_counter() + seconds, list[float]()
        while (started := time.perf_counter()) < end or len(times) < 2:
            float((matrix @ matrix)[0, 0])
            times.append(time.perf_counter() - started)
        return 2 * size**3 / sorted(times)[len(times) // 4] / 1e9

    with single_thread(), ThreadPoolExecutor(len(places)) as threads:
        return sum(threads.map(best_rate, places))


class PeakMemory:
    """The largest resident size, in MB, that this process or any one child reaches meanwhile."""

    def __init__(self, period: float) -> None:
        self.period, self.stop = period, threading.Event()
        self.start = self.own = psutil.Process().memory_info().rss / 1e6
        self.child = 0.0
        self.thread = threading.Thread(target=self._watch, daemon=True)

    def __enter__(self) -> Self:
        self.thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop.set()
        self.thread.join()

    def _watch(self) -> None:
        process, looks = psutil.Process(), 0
        while not self.stop.wait(self.period):
            self.own = max(self.own, process.memory_info().rss / 1e6)
            if (looks := looks + 1) * self.period >= 0.1:  # finding the children is slow
                looks = 0
                with suppress(psutil.Error):
                    sizes = [child.memory_info().rss / 1e6 for child in process.children()]
                    self.child = max([self.child, *sizes])


def in_fresh_process(function: Callable[..., T], *arguments: Any, **environment: str) -> T:
    """On one thread, with nothing left in memory by earlier measurements."""
    executor = loky.ProcessPoolExecutor(
        1, env=ONE_THREAD | {"RAYON_NUM_THREADS": "1"} | environment
    )
    try:
        result: T = executor.submit(function, *arguments).result()
        return result
    finally:
        executor.shutdown(kill_workers=True)
