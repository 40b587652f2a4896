"""Where and how a study runs."""

import re
from dataclasses import dataclass

from ccm_torch.core.errors import InputError
from ccm_torch.core.options import Options, WorkerSettings, option


@dataclass(frozen=True, kw_only=True)
class Execution(WorkerSettings):
    """Settings that change a result by rounding at most."""

    out: str | None = option(None, str, "result folder; running again resumes it")
    block_size: int | None = option(
        None, int, "trials per batch (default: from the problem and the device)", low=1, high=2**20
    )
    shard: str = option("0/1", str, "I/N: compute only part I of N, with I from 0")
    overwrite: bool = option(False, bool, "discard the results that the folder holds")

    def __post_init__(self) -> None:
        super().__post_init__()
        valid = re.fullmatch(r"[0-9]{1,9}/[0-9]{1,9}", self.shard)
        if not valid or self.shard_of[0] >= self.shard_of[1]:
            raise InputError(f"shard must be I/N with I from 0 to N − 1, not '{self.shard}'")
        if self.overwrite and self.shard_of[1] > 1:
            raise InputError("overwrite cannot go with shard: each would discard the others' work")

    @property
    def shard_of(self) -> tuple[int, int]:
        index, count = self.shard.split("/")
        return int(index), int(count)


@dataclass(frozen=True, kw_only=True)
class Cluster(Options):
    """What `ccm submit` asks of Slurm."""

    SUBJECT = "Slurm"

    shards: int | None = option(
        None, int, "jobs in the array (default: one per block, up to 64)", low=1, high=10_000
    )
    partition: str | None = option(None, str, "Slurm partition")
    account: str | None = option(None, str, "Slurm account")
    gpus: int = option(0, int, "GPUs per job; each gets a worker", low=0, high=64)
    cpus: int | None = option(
        None, int, "cores per job (default: one, or one per GPU)", low=1, high=4096
    )
    memory_gb: float | None = option(None, float, "memory per job", low=0.1, high=1e6)
    time: str = option(
        "60", str, "limit per job, in any form that Slurm takes; then it is requeued"
    )
    parallelism: int | None = option(None, int, "most jobs at once", low=1, high=10_000)
    qos: str | None = option(None, str, "Slurm quality of service")
    constraint: str | None = option(None, str, "features that the nodes must have")
    gpu_type: str | None = option(None, str, "such as a100; one GPU unless --gpus says more")
    wckey: str | None = option(None, str, "Slurm workload key")
    setup: tuple[str, ...] = option((), list, "a shell line to run before the job; may be repeated")
    sbatch: tuple[str, ...] = option(
        (), list, "any other sbatch option, as NAME[=VALUE]; may be repeated"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.minutes:
            raise InputError(
                "time must be above zero, as MINUTES, M:SS, H:MM:SS, D-H, D-H:MM or D-H:MM:SS, "
                f"not '{self.time}'"
            )
        for line in self.sbatch:
            if not re.fullmatch(r"(--)?[a-z][a-z-]*(=.+)?", line):
                raise InputError(f"sbatch takes a long option as NAME or NAME=VALUE, not {line!r}")

    @property
    def minutes(self) -> int:
        """Rounded up; zero for a time that cannot be read."""
        match = re.fullmatch(r"(?:([0-9]{1,4})-)?([0-9]{1,6}(?::[0-5]?[0-9]){0,2})", self.time)
        if not match:
            return 0
        parts = [int(part) for part in match[2].split(":")]
        units = (3600, 60, 1) if match[1] or len(parts) == 3 else (60, 1)
        seconds = sum(part * unit for part, unit in zip(parts, units, strict=False))
        return 1440 * int(match[1] or 0) + -(-seconds // 60)

    @property
    def gpu_count(self) -> int:
        return self.gpus or int(bool(self.gpu_type))
