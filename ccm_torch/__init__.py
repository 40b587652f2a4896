"""Downlink channel covariance from Type I PMI and CQI reports, batched in PyTorch."""

import importlib
from typing import TYPE_CHECKING, Any

from ccm_torch.core.errors import InputError, RunError
from ccm_torch.core.status import Status
from ccm_torch.core.version import VERSION as __version__  # noqa: F401

if TYPE_CHECKING:
    from ccm_torch.methods.protocols import Context, Estimate, Estimator, PilotDesign, Report
    from ccm_torch.nr.sectors import first_pilots
    from ccm_torch.nr.type1 import type1_codebook
    from ccm_torch.station.base_station import BaseStation
    from ccm_torch.studies.runner import run_study

__all__ = [
    "BaseStation",
    "Context",
    "Estimate",
    "Estimator",
    "InputError",
    "PilotDesign",
    "Report",
    "RunError",
    "Status",
    "first_pilots",
    "run_study",
    "type1_codebook",
]

# These load on first use, so that `ccm --help` need not import torch.
_HOMES = {
    "BaseStation": "station.base_station",
    "first_pilots": "nr.sectors",
    "run_study": "studies.runner",
    "type1_codebook": "nr.type1",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'ccm_torch' has no attribute '{name}'")
    home = _HOMES.get(name, "methods.protocols")
    return getattr(importlib.import_module(f"ccm_torch.{home}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
