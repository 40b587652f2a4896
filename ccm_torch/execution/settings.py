"""Where and how a study runs."""

import re
from dataclasses import dataclass

from ccm_torch.core.errors import InputError
from ccm_torch.core.options import Options, option


@dataclass(frozen=True, kw_only=True)
class Execution(Options):
    """Settings that change a result by rounding at most."""

    out: str | None = option(None, str, "result folder; running again resumes it")
    device: str = option("auto", str, "auto, cpu, cuda (every GPU) or cuda:N")
    workers: int | None = option(
        None, int, "processes (default: one per core, or per GPU)", low=1, high=4096
    )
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
    time: str = option("60", str, "limit per job, as MINUTES or H:MM:SS; then it is requeued")
    parallelism: int | None = option(None, int, "most jobs at once", low=1, high=10_000)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not re.fullmatch(r"[0-9]{1,6}(:[0-5][0-9]:[0-5][0-9])?", self.time) or not self.minutes:
            raise InputError(f"time must be MINUTES or H:MM:SS, above zero, not '{self.time}'")

    @property
    def minutes(self) -> int:
        first, *rest = map(int, self.time.split(":"))
        return 60 * first + rest[0] + (rest[1] > 0) if rest else first
