"""The studies of one experiment, run in turn, each in a folder of its own."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ccm_torch.core.errors import InputError

if TYPE_CHECKING:
    from ccm_torch.experiments.series import Series


@dataclass(frozen=True)
class Part:
    flags: Mapping[str, Any]
    made_by: Mapping[str, str]
    defaults: Mapping[str, Any] = field(default_factory=dict)  # an idle one draws no warning


def run_parts(out: Path, parts: Mapping[str, Part]) -> tuple[int, list["Series"]]:
    """The exit status and the curves. A curve that an earlier part has is not computed again."""
    from ccm_torch.cli.run import results_in_terminal, status_of  # --help needs no torch
    from ccm_torch.experiments.series import series_of
    from ccm_torch.studies.curves import plan_curves
    from ccm_torch.studies.study_file import load_settings

    settings = {}
    for name, part in parts.items():  # a flag that one cannot take is refused before any runs
        try:
            settings[name] = load_settings(None, {**part.flags, "out": out / name}, part.defaults)
            plan_curves(settings[name][0])
        except InputError as error:
            raise InputError(f"in the study '{name}': {error}") from None

    status, series, folders = 0, [], list[Path]()
    for name, part in parts.items():
        print(f"== {name}", flush=True)
        unremarked = part.defaults.keys() - part.flags
        results = results_in_terminal(*settings[name], [], folders, unremarked)
        assert results is not None  # an experiment of several parts has no shards
        status = max(status, status_of(results))
        series += series_of(results, name, part.made_by)
        folders.append(out / name)
    return status, series
