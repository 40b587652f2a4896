"""run.json: which study a result folder holds."""

import importlib.metadata
import json
import platform
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Self

from ccm_torch.core.errors import InputError
from ccm_torch.core.version import VERSION
from ccm_torch.files.atomic import atomic_write

FORMAT_VERSION = 3


@dataclass(frozen=True)
class CurveRecord:
    label: str
    method: str
    trials: int
    rounds: int
    report_bits: int
    settings: dict[str, Any]  # those that decide the result, where not at their defaults
    fingerprint: str  # of the method and those settings; names the curve's blocks
    report_every: int | None = None  # rounds; format 1 has none, and its benchmarks report once
    group: int = 1  # consecutive trials that belong together, and are never parted
    pilot_ports: int | None = None  # sent to a group for each report
    # Of the code that last ran or reported here. Each block has that of the code that made it.
    revision: dict[str, str] = field(default_factory=dict)
    bounded: str = "beam_precision"  # the score that its prediction and its bound are of


@dataclass(frozen=True)
class Plot:
    name: str  # of its files
    metrics: tuple[str, ...]  # a panel for each
    title: str = ""
    against: tuple[str, ...] = ("round",)  # a panel for each of "round" and "feedback_bits"


DEFAULT_PLOTS = (Plot("rmse", ("rmse_db",)), Plot("beam_precision", ("beam_precision",)))


def software_versions() -> dict[str, str]:
    versions = {"ccm_torch": VERSION, "python": platform.python_version()}
    wanted = ("torch", "numpy", "sionna-no-rt", "sionna")
    for name in wanted:
        for found in importlib.metadata.distributions(name=name):
            versions[name] = found.version
    return versions


@dataclass(frozen=True)
class Manifest:
    settings: dict[str, Any]
    curves: tuple[CurveRecord, ...]
    plots: tuple[Plot, ...]
    block_size: int
    device: str
    versions: dict[str, str] = field(default_factory=software_versions)
    timings: dict[str, Any] = field(default_factory=dict)
    outdated: dict[str, int] = field(default_factory=dict)  # trials in the tables, by label

    def write(self, path: Path, *, overwrite: bool = True) -> None:
        content = {"format_version": FORMAT_VERSION} | asdict(self)
        with atomic_write(path, overwrite=overwrite) as stream:
            stream.write(json.dumps(content, indent=2, ensure_ascii=False).encode() + b"\n")

    @classmethod
    def read(cls, path: Path) -> Self:
        if not path.is_file():
            raise InputError(f"{path.parent} is not a result folder: it has no {path.name}")
        try:
            content = json.loads(path.read_bytes())
            version = content.pop("format_version")
            if version > FORMAT_VERSION:
                raise InputError(f"{path} has format {version}, which needs a newer ccm_torch")
            for curve in content["curves"]:
                curve.pop("code", None)  # format 2; its blocks count as of an unknown revision
            content["curves"] = tuple(CurveRecord(**curve) for curve in content["curves"])
            content["plots"] = tuple(Plot(**plot) for plot in content["plots"])
            return cls(**content)
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(
                f"{path} is damaged ({error!r}); delete it and run the study again, "
                "which keeps the finished blocks"
            ) from error

    def differences(self, other: Self) -> list[str]:
        """What makes `other` another study. More or fewer trials do not, nor more curves."""
        here, there = ({(c.label, c.fingerprint) for c in m.curves} for m in (self, other))
        if here <= there:
            return []
        found = [
            f"{name}: {self.settings.get(name)} there, {value} here"
            for name, value in other.settings.items()
            if name not in ("trials", "stop_at")
            and _plain(value) != _plain(self.settings.get(name, value))
            and _decides(name, self) != _decides(name, other)
        ]
        new = [
            name
            for name in other.settings.keys() - self.settings.keys()
            if any(_decides(name, other))
        ]
        found += [f"{name}: not set there" for name in new]
        return found or ["a file's content has changed, or which of its trials are used"]


def _decides(name: str, manifest: Manifest) -> list[Any]:
    """A setting as the curves have it, where it makes no odds how its default is spelt."""
    if name in ("methods", "sweep"):
        return [_plain(manifest.settings.get(name))]
    return sorted(
        {_plain(curve.settings[name]) for curve in manifest.curves if name in curve.settings}
    )


def _plain(value: Any) -> str:
    return json.dumps(value, sort_keys=True)
