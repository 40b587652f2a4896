"""What a study computes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ccm_torch.core.errors import InputError
from ccm_torch.core.limits import MAX_TRIALS
from ccm_torch.core.options import Options, option
from ccm_torch.simulation.settings import TrialSettings

MODELS = ("uma", "umi", "rma", *(f"cdl-{letter}" for letter in "abcde"), "rayleigh")
DEFAULT_TRIALS = 100
DEFAULT_UE_ANTENNAS = 2
DEFAULT_PANEL = "8x2"
FILES = ("channels", "history", "site")
NOT_SWEPT = ("methods", "sweep", "stop_at")


@dataclass(frozen=True, kw_only=True)
class ChannelSettings(Options):
    SUBJECT = "channels"

    channels: str = option("uma", str, "uma, umi, rma, cdl-a … cdl-e, rayleigh, or a file")
    variable: str | None = option(None, str, "the file's variable that holds the channels")
    axes: str | None = option(
        None, str, "the file's axes, from: cell, trial, round, subcarrier, ue, antenna, path, part"
    )
    speed_kmh: float | None = option(
        None,
        float,
        "UE speed in a model (default: 3)",
        low=0,
        high=500,
        unset_means=3.0,
        needs=("report_period_ms",),
    )
    report_period_ms: float | None = option(
        None, float, "time between rounds, over which a model's channel moves", low=1e-3, high=1e5
    )
    bandwidth_mhz: float = option(
        0.0,
        float,
        "the carrier's bandwidth, for a 38.901 model or paths with delays; 0 is one subcarrier",
        low=0,
        high=2000,
    )


@dataclass(frozen=True, kw_only=True)
class Study(TrialSettings, ChannelSettings):
    """Everything that decides a result. The defaults are the paper's."""

    methods: tuple[str, ...] = option(
        ("cutting-plane", "baseline"),
        tuple,
        "comma-separated: posterior, tracker, cutting-plane, cutting-plane-random, "
        "cutting-plane-principal, cqi-only, baseline, type1, type2, etype2, perfect, "
        "uplink, or [LABEL=]module:Class",
    )
    trials: int | None = option(
        None, int, "Monte-Carlo trials (default: 100, or all of a file)", low=1, high=MAX_TRIALS
    )
    stop_at: float | None = option(
        None,
        float,
        "tabulate the rounds until a method is 90% sure of this beam precision",
        low=0,
        high=1,
    )
    sweep: Mapping[str, Any] | None = option(
        None, dict, "a curve for each value, as in snr_db=10,20; may be repeated"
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
