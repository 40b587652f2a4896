"""What a log does not say of itself."""

import re
from dataclasses import dataclass

from ccm_torch.core.errors import InputError
from ccm_torch.core.options import option
from ccm_torch.methods.settings import HistorySettings, MethodSettings


@dataclass(frozen=True, kw_only=True)
class LogSettings(HistorySettings, MethodSettings):
    SUBJECT = "log"

    pilots: str | None = option(None, str, "file with the pilots Q, for a table of reports")
    pilot_axes: str | None = option(None, str, "the axes of Q, from: trial, round, antenna, port")
    first_round: str | None = option(
        None, str, "when the first pilot went out: its round, its slot, or FRAME.SLOT"
    )
    pmi_base: int | None = option(
        None, int, "the log's first PMI: 0, or 1 as in MATLAB (default: 0)", low=0, high=1
    )
    ri_base: int | None = option(
        None, int, "what the log writes for rank 1 (default: 1, or 0 if a 0 appears)", low=0, high=1
    )
    cqi_unit: str | None = option(
        None, str, "default: dB if the column is named so, else linear", choices=("linear", "db")
    )

    def __post_init__(self) -> None:
        if self.first_round is not None:
            object.__setattr__(self, "first_round", str(self.first_round).strip())
        super().__post_init__()
        if not re.fullmatch(r"\+?[0-9]{1,16}(\.[0-9]{1,3})?", self.first_round or "0"):
            raise InputError(f"first_round must be like 1009 or 408.9, not {self.first_round!r}")
