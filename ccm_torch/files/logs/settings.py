"""What a log does not say of itself."""

from dataclasses import dataclass

from ccm_torch.core.options import option
from ccm_torch.methods.settings import HistorySettings, MethodSettings


@dataclass(frozen=True, kw_only=True)
class LogSettings(HistorySettings, MethodSettings):
    SUBJECT = "log"

    pilots: str | None = option(None, str, "file with the pilots Q, for a table of reports")
    pilot_axes: str | None = option(None, str, "the axes of Q, from: trial, round, antenna, port")
    first_round: int | None = option(
        None, int, "the round or slot of the first pilot in a table", low=0, high=2**53
    )
    pmi_base: int | None = option(
        None, int, "the log's first PMI: 0, or 1 as in MATLAB (default: 0)", low=0, high=1
    )
    cqi_unit: str | None = option(
        None, str, "default: dB if the column is named so, else linear", choices=("linear", "db")
    )
