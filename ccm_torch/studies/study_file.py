"""Settings from a TOML file, with flags or keyword arguments on top."""

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ccm_torch.core.errors import InputError, unknown_name
from ccm_torch.execution.settings import Execution
from ccm_torch.files.containers.text import read_toml
from ccm_torch.studies.settings import FILES, MODELS, Study


def load_settings(
    path: Path | None, overrides: Mapping[str, Any], defaults: Mapping[str, Any] | None = None
) -> tuple[Study, Execution]:
    """`defaults`, then the file, then `overrides`."""
    values = layered(defaults or {}, _read(path) if path else {}, overrides)
    execution = {name: values.pop(name) for name in Execution.options() if name in values}
    return Study(**values), Execution(**execution)


def layered(*layers: Mapping[str, Any]) -> dict[str, Any]:
    """Each on top of those before. Setting a swept value ends its sweep."""
    values: dict[str, Any] = {}
    for layer in map(_spelt_out, layers):
        sweep = {key: swept for key, swept in values.get("sweep", {}).items() if key not in layer}
        values |= layer | {"sweep": sweep | layer["sweep"]}
    return values


def _spelt_out(layer: Mapping[str, Any]) -> dict[str, Any]:
    known = [*Study.options(), *Execution.options()]
    values = {}
    for key, value in layer.items():
        name = key.replace("-", "_")
        if name not in known:
            raise unknown_name("setting", key, known)
        if name in values:
            raise InputError(f"{name} is set twice")
        values[name] = value
    sweep = Study.options()["sweep"].convert("sweep", values.get("sweep")) or {}
    return values | {"sweep": {Study.known_name(key): swept for key, swept in sweep.items()}}


def _read(path: Path) -> dict[str, Any]:
    content = read_toml(path)
    try:
        values = _spelt_out(content)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None

    # A study file travels with its files and its methods, so they are looked for beside it.
    folder = path.resolve().parent
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
    for name in FILES:
        if name in values:
            values[name] = _beside(folder, values[name])
        if isinstance(swept := values["sweep"].get(name), list):
            values["sweep"][name] = [_beside(folder, file) for file in swept]
    return values


def _beside(folder: Path, channels: Any) -> Any:
    is_file = isinstance(channels, str) and channels not in MODELS and (folder / channels).is_file()
    return str(folder / channels) if is_file else channels
