"""How a recorded log is read and replayed."""

from dataclasses import dataclass

from ccm_torch.core.options import DeviceSettings, option
from ccm_torch.files.logs.settings import LogSettings


@dataclass(frozen=True, kw_only=True)
class Replay(DeviceSettings, LogSettings):
    SUBJECT = "log"

    method: str = option("posterior", str, "the estimator: a method's name, or module:Class")
    rounds: int | None = option(None, int, "use only the first rounds", low=1, high=10**6)
