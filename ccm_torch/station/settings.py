"""How a recorded log is read and replayed."""

from dataclasses import dataclass

from ccm_torch.core.limits import MAX_ROUNDS
from ccm_torch.core.options import option
from ccm_torch.methods.settings import MethodSettings
from ccm_torch.nr.panel import ANTENNA_ORDERS


@dataclass(frozen=True, kw_only=True)
class Replay(MethodSettings):
    method: str = option("posterior", str, "the estimator: a method's name, or module:Class")
    pilots: str | None = option(None, str, "file with the pilots Q, for a table of reports")
    pmi_base: int = option(0, int, "the log's first PMI: 0, or 1 as in MATLAB", low=0, high=1)
    cqi_unit: str | None = option(
        None, str, "default: dB if the column is named so, else linear", choices=("linear", "db")
    )
    antenna_order: str = option(
        "vhp", str, "of the pilots and the results, fastest index first", choices=ANTENNA_ORDERS
    )
    rounds: int | None = option(None, int, "use only the first rounds", low=1, high=MAX_ROUNDS)
    device: str = option("auto", str, "auto, cpu, cuda or cuda:N")
