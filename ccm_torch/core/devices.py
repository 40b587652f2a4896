"""Choosing the device, and keeping torch to one thread on a CPU."""

import re
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from subprocess import DEVNULL, Popen, TimeoutExpired
from tempfile import TemporaryDirectory

import torch

from ccm_torch.core import gpu_probe
from ccm_torch.core.errors import InputError
from ccm_torch.core.limits import CPU_BLOCK, GPU_BLOCK

CPU = torch.device("cpu")
PROBE_SECONDS = 300  # importing torch from a busy network drive can take minutes
_OLD_DRIVER = "the NVIDIA driver cannot run this build of torch; update it, or use an older build"


def usable_gpus() -> int:
    """Under a driver that is too old, torch counts GPUs which it cannot use."""
    with warnings.catch_warnings(action="ignore"):
        return torch.cuda.device_count() if torch.cuda.is_available() else 0


def _gpus() -> list[torch.device]:
    return [torch.device("cuda", index) for index in range(usable_gpus())]


@cache
def _faults(*gpus: torch.device) -> dict[torch.device, str]:
    if torch.cuda.is_initialized():
        found = [*map(gpu_probe.fault_of, gpus)]
    else:
        found = _faults_in_processes(gpus)
    return {gpu: fault for gpu, fault in zip(gpus, found, strict=True) if fault}


def _faults_in_processes(gpus: Sequence[torch.device]) -> list[str]:
    """Ones that then end, since a GPU may admit only one process, which is the worker."""
    command, deadline = [sys.executable, "-P", gpu_probe.__file__], time.monotonic() + PROBE_SECONDS
    with TemporaryDirectory() as folder, ExitStack() as running:
        probes: dict[Path, Popen[bytes]] = {}
        for gpu in gpus:
            answer = Path(folder, str(len(probes)))
            probes[answer] = Popen([*command, str(gpu), answer], stdout=DEVNULL, stderr=DEVNULL)
            running.callback(probes[answer].kill)  # no wait: one stuck in the driver may never end
        return [_fault_in(answer, probe, deadline) for answer, probe in probes.items()]


def _fault_in(answer: Path, probe: Popen[bytes], deadline: float) -> str:
    try:
        died = probe.wait(max(0, deadline - time.monotonic())) or not answer.exists()
    except TimeoutExpired:
        return f"it did not answer within {PROBE_SECONDS} s"
    return "the process died" if died else answer.read_text("utf-8")


def _why_no_gpu(otherwise: str) -> str:
    return _OLD_DRIVER if not usable_gpus() and torch.cuda.device_count() else otherwise


def resolve_devices(name: str) -> list[torch.device]:
    """The devices that `auto`, `cpu`, `cuda` or `cuda:n` stands for; `cuda` is every GPU."""
    if not re.fullmatch(r"auto|cpu|cuda(:[0-9]{1,3})?", name):
        raise InputError(f"no such device '{name}': use auto, cpu, cuda or cuda:N")
    if name == "cpu":
        return [CPU]
    if name == "auto":
        return [gpu for gpu in _gpus() if gpu not in _faults(*_gpus())] or [CPU]
    chosen = [gpu for gpu in _gpus() if name in ("cuda", str(gpu))]
    if not chosen:
        cause = _why_no_gpu(f"torch sees {usable_gpus()} CUDA devices")
        raise InputError(f"no such device '{name}': {cause}")
    return chosen


def block_size_on(device: torch.device) -> int:
    return CPU_BLOCK if device.type == "cpu" else GPU_BLOCK


def describe_device(device: torch.device) -> str:
    return f"{device} ({torch.cuda.get_device_name(device)})" if device.type == "cuda" else "cpu"


def describe_devices(devices: Sequence[torch.device], requested: str) -> str:
    """With the reason for each GPU that `auto` has passed over."""
    named = ", ".join(map(describe_device, devices))
    if requested != "auto":
        return named
    faults = [f"{gpu} fails a small product: {fault}" for gpu, fault in _faults(*_gpus()).items()]
    reason = "; ".join(faults) if _gpus() else _why_no_gpu("no CUDA device found")
    return f"{named} ({reason})" if reason else named


def is_out_of_memory(error: BaseException) -> bool:
    """torch, cuBLAS, cuSOLVER and the driver each have their own way to say so."""
    signs = ("out of memory", "alloc_failed", "can't allocate memory", "memoryallocation")
    said = isinstance(error, RuntimeError) and any(sign in str(error).lower() for sign in signs)
    return said or isinstance(error, MemoryError | torch.OutOfMemoryError)


@contextmanager
def single_thread() -> Iterator[None]:
    """Torch's threads spin while they wait, and crawl as soon as another process takes a core."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
