"""A figure's table, which records the command and the version that made it."""

import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ccm_torch.core.options import spelt_as_flags
from ccm_torch.core.version import VERSION
from ccm_torch.studies.settings import FILES

_NO_EFFECT = ("out", "workers", "overwrite", "shard")


def origin(program: str, flags: Mapping[str, Any]) -> dict[str, str]:
    """Files go by their names alone, so that a table can be shared."""
    shown = {name: _bare(name, value) for name, value in flags.items() if name not in _NO_EFFECT}
    return {"command": shlex.join([*program.split(), *spelt_as_flags(shown)]), "version": VERSION}


def _bare(name: str, value: Any) -> Any:
    if name == "sweep":
        return {swept: [_bare(swept, one) for one in values] for swept, values in value.items()}
    return Path(value).name if name in FILES else value


def experiment(name: str, flags: Mapping[str, Any]) -> dict[str, str]:
    return origin(f"python -m ccm_torch.experiments.{name}", flags)


def write_figure_table(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """Without the columns that are empty throughout."""
    from ccm_torch.reporting.report import write_table  # so that --help needs no torch

    filled = {name for row in rows for name, cell in row.items() if cell is not None}
    columns = [name for name in rows[0] if name in filled]
    write_table(path, [{name: row[name] for name in columns} for row in rows])
