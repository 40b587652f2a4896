"""The cores and memory that this process may use, which on a cluster are less than the node's."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import loky
import psutil

MEMBERSHIPS, CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def usable_cores() -> int:
    limits = [loky.cpu_count(), *_from_slurm("SLURM_CPUS_PER_TASK")]
    for folder in _cgroups("cpu"):
        words = _words(folder / "cpu.max") or [
            *_words(folder / "cpu.cfs_quota_us"),
            *_words(folder / "cpu.cfs_period_us"),
        ]
        if len(words) == 2 and all(map(str.isdigit, words)):
            limits.append(math.ceil(int(words[0]) / int(words[1])))
    return max(1, min(limits))


def usable_memory() -> int:
    """In bytes."""
    limits = [
        psutil.virtual_memory().available,
        *(mb * 2**20 for mb in _from_slurm("SLURM_MEM_PER_NODE")),
    ]
    for folder in _cgroups("memory"):
        words = _words(folder / "memory.max") + _words(folder / "memory.limit_in_bytes")
        limits += [int(word) for word in words if word.isdigit()]
    return int(min(limits))


def _from_slurm(name: str) -> list[int]:
    """For clusters that hand out resources without enforcing them."""
    text = os.environ.get(name, "")
    return [int(text)] if text.isdigit() and int(text) else []


def _cgroups(controller: str) -> Iterator[Path]:
    """This process's group and all above it, in either version of cgroups."""
    for line in _words(MEMBERSHIPS):
        _, controllers, group = [*line.split(":", 2), "", ""][:3]
        if not controllers or controller in controllers.split(","):
            own = Path(group.lstrip("/"))
            yield from (CGROUPS / controllers / part for part in (own, *own.parents))


def _words(path: Path) -> list[str]:
    with suppress(OSError):
        return path.read_text().split()
    return []
