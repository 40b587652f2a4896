"""The flags of `ccm bench`."""

from dataclasses import dataclass

from ccm_torch.core.limits import MAX_TRIALS
from ccm_torch.core.options import WorkerSettings, option


@dataclass(frozen=True, kw_only=True)
class Bench(WorkerSettings):
    SUBJECT = "benchmark"

    out: str = option("results/bench.json", str, "where the figures are written")
    trials: int = option(100, int, "trials per method", low=1, high=MAX_TRIALS // 10)
    peers: bool = option(False, bool, "also time CVXPY, cvxpylayers and QICS; takes minutes")
    scaling: bool = option(False, bool, "also vary trials, rounds and array size; takes minutes")
