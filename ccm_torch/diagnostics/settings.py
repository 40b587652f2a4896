"""The flags of `ccm check` and `ccm bench`."""

from dataclasses import dataclass

from ccm_torch.core.limits import MAX_TRIALS
from ccm_torch.core.options import Options, option


@dataclass(frozen=True, kw_only=True)
class Check(Options):
    device: str = option("auto", str, "auto, cpu, cuda or cuda:N")


@dataclass(frozen=True, kw_only=True)
class Bench(Check):
    out: str = option("results/bench.json", str, "where the figures are written")
    trials: int = option(100, int, "trials per method", low=1, high=MAX_TRIALS // 10)
    workers: int | None = option(
        None, int, "processes (default: one per core, or per GPU)", low=1, high=4096
    )
    peers: bool = option(False, bool, "also time CVXPY, cvxpylayers and QICS; takes minutes")
    scaling: bool = option(False, bool, "also vary trials, rounds and array size; takes minutes")
