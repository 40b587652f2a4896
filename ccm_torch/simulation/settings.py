"""What decides how one trial is played, beyond what the base station knows."""

from dataclasses import dataclass

from ccm_torch.core.limits import MAX_ROUNDS
from ccm_torch.core.options import option
from ccm_torch.methods.settings import MethodSettings

DEFAULT_ROUNDS = 35


@dataclass(frozen=True, kw_only=True)
class TrialSettings(MethodSettings):
    rounds: int | None = option(
        None, int, "feedback rounds (default: 35, or all of a moving file)", low=1, high=MAX_ROUNDS
    )
    ports: int = option(8, int, "CSI-RS ports N_P", low=2, high=32)
    normalisation: str = option(
        "trace",
        str,
        "how b is set: 1, N_U for ‖C‖_F = 1, or estimated from another covariance",
        choices=("trace", "frobenius", "historical"),
    )
    type2_beams: int = option(4, int, "L of the Type II benchmark", low=2, high=4)
    benchmark_every: int | None = option(
        None, int, "rounds between the reports of type1 and type2", low=1, high=MAX_ROUNDS
    )
    save_estimates: bool = option(False, bool, "keep each trial's last Ĉ")
    data_snr_db: float = option(
        20.0, float, "data power over the noise, for a channel of trace 1", low=-100, high=100
    )
    cqi_offset_db: float = option(
        4.0, float, "how far the UE's CQI thresholds lie over Shannon's", low=-30, high=30
    )
    precoder: str = option(
        "rzf", str, "of a cell: zero-forcing on beams, or leakage on Ĉ", choices=("rzf", "slnr")
    )
    history_carrier_ghz: float | None = option(
        None,
        float,
        "carrier of --history; without a file, a 38.901 model draws a history there",
        low=0.1,
        high=100,
    )
    carrier_ghz: float = option(1.275, float, "the downlink's carrier", low=0.5, high=100)
