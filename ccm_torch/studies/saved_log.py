"""What a curve's saved log needs: room, and the flags that read it back."""

import shlex
from pathlib import Path
from typing import Any

from ccm_torch.core.limits import MAX_FILE_BYTES, check_limit
from ccm_torch.core.options import spelt_as_flags
from ccm_torch.methods.settings import ArraySettings, CentreSettings, ReportSettings
from ccm_torch.simulation.scenario import Scenario, settings_read

_PASSED_ON = (*ReportSettings.options(), *CentreSettings.options(), "seed", "chains", "site")


def check_log_size(scenario: Scenario, trials: int) -> None:
    entries = trials * scenario.rounds * scenario.panel.size * scenario.ports.size
    if scenario.settings.save_log and scenario.pairing:
        check_limit("bytes of the pilots for --save-log", 16 * entries, MAX_FILE_BYTES)


def replay_settings(scenario: Scenario) -> dict[str, Any]:
    """They tell the method all that the study did, but for a history."""
    settings, subbands = scenario.told_settings, scenario.reported_subbands
    read = settings_read(scenario.method, settings) | {"seed"}
    given = {name: x for name, x in settings.changed().items() if name in read & {*_PASSED_ON}}
    given |= {name: getattr(settings, name) for name in ArraySettings.options()}
    given |= {
        "subbands": subbands,
        "ue_antennas": settings.ue_antennas if subbands else scenario.rank,
        "best_sector": False if "best_sector" in read and not settings.chose_sector else None,
    }
    return {"method": scenario.method} | {name: x for name, x in given.items() if x is not None}


def estimate_command(scenario: Scenario, table: Path, arrays: Path) -> str:
    files = [str(table), "--pilots", str(arrays), "--out", "estimate.npz"]
    return shlex.join(["ccm", "estimate", *files, *spelt_as_flags(replay_settings(scenario))])
