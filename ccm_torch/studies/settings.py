"""What a study computes, and where and how it runs."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from ccm_torch.core.errors import InputError
from ccm_torch.core.limits import MAX_ROUNDS, MAX_TRIALS
from ccm_torch.core.options import Options, option
from ccm_torch.methods.settings import MethodSettings
from ccm_torch.nr.panel import ANTENNA_ORDERS

MODELS = ("uma", "umi", "rma", *(f"cdl-{letter}" for letter in "abcde"), "rayleigh")
DEFAULT_TRIALS = 100
DEFAULT_UE_ANTENNAS = 2
DEFAULT_PANEL = "8x2"
NOT_SWEPT = ("methods", "sweep", "stop_at")


@dataclass(frozen=True, kw_only=True)
class Study(MethodSettings):
    """Everything that decides a result. The defaults are the paper's."""

    channels: str = option("uma", str, "uma, umi, rma, cdl-a … cdl-e, rayleigh, or a file")
    methods: tuple[str, ...] = option(
        ("cutting-plane", "baseline"),
        tuple,
        "comma-separated: posterior, cutting-plane, cutting-plane-random, "
        "cutting-plane-principal, cqi-only, baseline, type1, type2, or [LABEL=]module:Class",
    )
    trials: int | None = option(
        None, int, "Monte-Carlo trials (default: 100, or all of a file)", low=1, high=MAX_TRIALS
    )
    rounds: int = option(35, int, "feedback rounds", low=1, high=MAX_ROUNDS)
    ports: int = option(8, int, "CSI-RS ports N_P", low=2, high=32)

    variable: str | None = option(None, str, "the file's variable that holds the channels")
    axes: str | None = option(
        None, str, "the file's axes, from: trial, subcarrier, ue, antenna, part (real, imaginary)"
    )
    antenna_order: str = option(
        "vhp", str, "the file's antenna order, fastest index first", choices=ANTENNA_ORDERS
    )
    carrier_ghz: float = option(1.275, float, "carrier of a 38.901 model", low=0.5, high=100)
    speed_kmh: float = option(3.0, float, "UE speed in a 38.901 model", low=0, high=500)
    bandwidth_mhz: float = option(
        0.0, float, "average a 38.901 model's covariance over this band", low=0, high=2000
    )

    normalisation: str = option(
        "trace",
        str,
        "how b is set: 1, N_U for ‖C‖_F = 1, or estimated from another covariance",
        choices=("trace", "frobenius", "historical"),
    )
    type2_beams: int = option(4, int, "L of the Type II benchmark", low=2, high=4)
    stop_at: float | None = option(
        None, float, "report the rounds until the 90% bound reaches this precision", low=0, high=1
    )
    save_estimates: bool = option(False, bool, "keep each trial's last Ĉ")
    sweep: Mapping[str, Any] | None = option(
        None, dict, "SETTING=VALUE,VALUE…: a curve for each value; may be repeated"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.methods or not all(self.methods):
            raise InputError("methods holds an empty name")
        swept = dict(self._checked_sweep(*item) for item in (self.sweep or {}).items())
        object.__setattr__(self, "sweep", swept or None)

    @classmethod
    def _checked_sweep(cls, key: str, values: Any) -> tuple[str, list[Any]]:
        name = cls.known_name(key)
        if name in NOT_SWEPT:
            raise InputError(f"{name} cannot be swept")
        if not isinstance(values, list | tuple) or not values:
            raise InputError(f"the sweep over {name} must be a list of values, not {values!r}")
        converted = [cls.options()[name].convert(name, value) for value in values]
        if len(set(converted)) < len(converted):
            raise InputError(f"the sweep over {name} repeats a value")
        return name, converted

    def changed(self) -> dict[str, Any]:
        """The settings that are not at their defaults."""
        values = ((item, getattr(self, item.name)) for item in fields(self))
        return {item.name: value for item, value in values if value != item.default}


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
