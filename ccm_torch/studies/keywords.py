"""The settings of `run_study` as an editor sees them."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any, Literal

from ccm_torch.methods.settings import MethodKeywords


class StudyKeywords(MethodKeywords, total=False):
    """`Study` and `Execution` as keyword arguments. A test keeps them in step."""

    rounds: int | None
    ports: int
    normalisation: Literal["trace", "frobenius", "historical"]
    type2_beams: int
    benchmark_every: int | None
    save_estimates: bool
    data_snr_db: float
    cqi_offset_db: float
    precoder: Literal["rzf", "slnr"]
    history_carrier_ghz: float | None
    carrier_ghz: float
    channels: str | PathLike[str]
    methods: str | Sequence[str]
    trials: int | None
    variable: str | None
    axes: str | None
    antenna_order: Literal["vhp", "hvp", "pvh", "phv", "vph", "hpv"]
    speed_kmh: float | None
    report_period_ms: float | None
    history: str | PathLike[str] | None
    bandwidth_mhz: float
    stop_at: float | None
    sweep: Mapping[str, Sequence[Any]] | None
    out: str | PathLike[str] | None
    device: str
    workers: int | None
    block_size: int | None
    shard: str
    overwrite: bool
