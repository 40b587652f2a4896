"""The settings under which `ccm bench` measures each method, beside the defaults."""

from collections.abc import Mapping
from typing import Any

from ccm_torch.core.options import spelt_as_flags

HANDSET = {"cqi_table": 2, "data_snr_db": 30}
SUBBANDS = HANDSET | {"snr_db": 20, "bandwidth_mhz": 10, "subbands": 13}
CASES: list[tuple[str, dict[str, Any]]] = [
    ("cutting-plane", {}),
    ("cutting-plane", {"ue_antennas": 1}),
    ("cutting-plane", {"ceq_db": 10}),
    ("cutting-plane", {"ceq_db": 0}),
    ("cutting-plane", {"snr_db": 20, "cqi_step_db": 2}),
    ("posterior", {}),
    ("posterior", {"ue_antennas": 1}),
    ("posterior", HANDSET),
    ("posterior", HANDSET | {"max_rank": 2}),
    *(("posterior", SUBBANDS | {"subbands": count, "rounds": 16}) for count in (13, 9, 18)),
]


def as_flags(variant: Mapping[str, Any]) -> str:
    return " ".join(spelt_as_flags(variant))
