"""How a recorded log is read and replayed."""

from dataclasses import dataclass

from ccm_torch.core.options import option
from ccm_torch.methods.settings import MethodSettings
from ccm_torch.nr.panel import ANTENNA_ORDERS


@dataclass(frozen=True, kw_only=True)
class Replay(MethodSettings):
    method: str = option("posterior", str, "the estimator: a method's name, or module:Class")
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
    antenna_order: str = option(
        "vhp", str, "of the pilots and the results, fastest index first", choices=ANTENNA_ORDERS
    )
    rounds: int | None = option(None, int, "use only the first rounds", low=1, high=10**6)
    history: str | None = option(None, str, "file with a covariance from each trial's past")
    history_carrier_ghz: float | None = option(
        None, float, "carrier of --history, if not the downlink's", low=0.1, high=100
    )
    carrier_ghz: float | None = option(
        None, float, "the downlink's carrier, beside --history-carrier-ghz", low=0.1, high=100
    )
    device: str = option("auto", str, "auto, cpu, cuda or cuda:N")
