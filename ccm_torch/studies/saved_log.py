"""What a curve's saved log needs: room, and the flags that read it back."""

import shlex
from pathlib import Path

from ccm_torch.core.limits import MAX_FILE_BYTES, check_limit
from ccm_torch.core.options import as_flag
from ccm_torch.methods.settings import ArraySettings, CentreSettings, ReportSettings
from ccm_torch.simulation.scenario import Scenario, settings_read

_PASSED_ON = (*ReportSettings.options(), *CentreSettings.options(), "seed", "chains", "site")


def check_log_size(scenario: Scenario, trials: int) -> None:
    entries = trials * scenario.rounds * scenario.panel.size * scenario.ports.size
    if scenario.settings.save_log and scenario.pairing:
        check_limit("bytes of the pilots for --save-log", 16 * entries, MAX_FILE_BYTES)


def estimate_command(scenario: Scenario, table: Path, arrays: Path) -> str:
    """It tells the method all that the study did, but for a history."""
    settings, subbands = scenario.told_settings, scenario.reported_subbands
    read = settings_read(scenario.method, settings) | {"seed"}
    given = {name: x for name, x in settings.changed().items() if name in read & {*_PASSED_ON}}
    given |= {name: getattr(settings, name) for name in ArraySettings.options()}
    given |= {
        "subbands": subbands,
        "ue_antennas": settings.ue_antennas if subbands else scenario.rank,
    }
    flags = [
        as_flag(name) + f"={value}" * (value is not True)
        for name, value in given.items()
        if value is not None
    ]
    flags += ["--no-best-sector"] * ("best_sector" in read and not settings.chose_sector)
    files = [str(table), "--pilots", str(arrays), "--out", "estimate.npz"]
    return shlex.join(["ccm", "estimate", *files, "--method", scenario.method, *flags])
