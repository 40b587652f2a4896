"""Choosing the device, and keeping torch to one thread on a CPU."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from ccm_torch.core.errors import InputError
from ccm_torch.core.limits import CPU_BLOCK, GPU_BLOCK

CPU = torch.device("cpu")
_OLD_DRIVER = "the NVIDIA driver cannot run this build of torch; update it, or use an older build"


def usable_gpus() -> int:
    """Under a driver that is too old, torch counts GPUs which it cannot use."""
    with warnings.catch_warnings(action="ignore"):
        return torch.cuda.device_count() if torch.cuda.is_available() else 0


def _unusable_gpus() -> bool:
    return not usable_gpus() and torch.cuda.device_count() > 0


def resolve_devices(name: str) -> list[torch.device]:
    """The devices that `auto`, `cpu`, `cuda` or `cuda:n` stands for; `cuda` is every GPU."""
    if not re.fullmatch(r"auto|cpu|cuda(:[0-9]{1,3})?", name):
        raise InputError(f"no such device '{name}': use auto, cpu, cuda or cuda:N")
    gpus = [torch.device("cuda", index) for index in range(usable_gpus())]
    if name == "cpu" or (name == "auto" and not gpus):
        return [torch.device("cpu")]
    chosen = [gpu for gpu in gpus if name in ("auto", "cuda", str(gpu))]
    if not chosen:
        cause = _OLD_DRIVER if _unusable_gpus() else f"torch sees {len(gpus)} CUDA devices"
        raise InputError(f"no such device '{name}': {cause}")
    return chosen


def block_size_on(device: torch.device) -> int:
    return CPU_BLOCK if device.type == "cpu" else GPU_BLOCK


def describe_device(device: torch.device, requested: str = "") -> str:
    if device.type == "cuda":
        return f"{device} ({torch.cuda.get_device_name(device)})"
    cause = _OLD_DRIVER if _unusable_gpus() else "no CUDA device found"
    return f"cpu ({cause})" if requested == "auto" else "cpu"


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
