"""Choosing the device, and keeping torch to one thread on a CPU."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from ccm_torch.core.errors import InputError


def resolve_devices(name: str) -> list[torch.device]:
    """The devices that `auto`, `cpu`, `cuda` or `cuda:n` stands for; `cuda` is every GPU."""
    if not re.fullmatch(r"auto|cpu|cuda(:[0-9]{1,3})?", name):
        raise InputError(f"no such device '{name}': use auto, cpu, cuda or cuda:N")
    gpus = [torch.device("cuda", index) for index in range(torch.cuda.device_count())]
    if name == "cpu" or (name == "auto" and not gpus):
        return [torch.device("cpu")]
    chosen = [gpu for gpu in gpus if name in ("auto", "cuda", str(gpu))]
    if not chosen:
        raise InputError(f"no such device '{name}': torch sees {len(gpus)} CUDA devices")
    return chosen


def describe_device(device: torch.device, requested: str = "") -> str:
    if device.type == "cuda":
        return f"{device} ({torch.cuda.get_device_name(device)})"
    return "cpu (no CUDA device found)" if requested == "auto" else "cpu"


@contextmanager
def single_thread() -> Iterator[None]:
    """Torch's threads spin while they wait, and crawl as soon as another process takes a core."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
