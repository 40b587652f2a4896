"""How long a base station takes over one `update`, which limits the report period."""

import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from ccm_torch.diagnostics.cases import HANDSET
from ccm_torch.nr.sectors import best_sector, sector_pilots
from ccm_torch.reporting.statistics import Row
from ccm_torch.simulation.users import Users
from ccm_torch.station.base_station import BaseStation
from ccm_torch.studies.curves import plan_curves
from ccm_torch.studies.settings import Study

USERS, ROUNDS = (1, 16), 20


def latencies(device: torch.device) -> Iterator[Row]:
    """On one core or GPU, from the reports to the next pilot and the beams on the host."""
    for method in ("posterior", "tracker"):
        for users in USERS:
            _update_seconds(method, users, device, 2)  # the first calls fill caches
            ms = 1e3 * np.array(_update_seconds(method, users, device, ROUNDS))
            yield {
                "method": method,
                "trials": users,
                "median_ms": float(np.median(ms)),
                "longest_ms": float(ms.max()),
            }


def _update_seconds(method: str, count: int, device: torch.device, rounds: int) -> list[float]:
    moving = {"report_period_ms": 5} if method == "tracker" else {}
    study = Study.from_mapping(HANDSET | moving | {"methods": method, "rounds": rounds})
    scenario, trials, host = plan_curves(study)[0][0].scenario, range(count), torch.device("cpu")
    users, station, seconds = Users(scenario, trials, torch.ones(count).double()), None, []
    with warnings.catch_warnings(action="ignore"):
        for now, _ in scenario.track(trials, host):
            if station is None:
                first = best_sector(now.channel, sector_pilots(scenario.panel, scenario.ports))
                told: dict[str, Any] = {
                    "cqi_table": study.cqi_table,
                    "ue_antennas": now.ue_antennas,
                }
                station = BaseStation(method, first.numpy(), device=device, **told)
                pilot = station.pilot
            report = users.report(now, torch.from_numpy(pilot))
            started = time.perf_counter()
            station.update(report.pmi, report.cqi)
            pilot = station.pilot
            seconds.append(time.perf_counter() - started)
    return seconds
