"""What decides how one trial is played, beyond what the base station knows."""

from dataclasses import dataclass

from ccm_torch.core.limits import MAX_ROUNDS
from ccm_torch.core.options import option
from ccm_torch.methods.settings import MethodSettings


@dataclass(frozen=True, kw_only=True)
class TrialSettings(MethodSettings):
    rounds: int = option(35, int, "feedback rounds", low=1, high=MAX_ROUNDS)
    ports: int = option(8, int, "CSI-RS ports N_P", low=2, high=32)
    normalisation: str = option(
        "trace",
        str,
        "how b is set: 1, N_U for ‖C‖_F = 1, or estimated from another covariance",
        choices=("trace", "frobenius", "historical"),
    )
    type2_beams: int = option(4, int, "L of the Type II benchmark", low=2, high=4)
    save_estimates: bool = option(False, bool, "keep each trial's last Ĉ")
