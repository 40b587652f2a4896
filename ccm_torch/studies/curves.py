"""A study spelt out as curves: one method at one point of the sweep. All input is checked here."""

import hashlib
import itertools
import json
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch

from ccm_torch.channels.sources import FileSource, ModelSource, Source
from ccm_torch.core.errors import InputError, unknown_name
from ccm_torch.core.limits import MAX_CURVES, MAX_RESULT_ENTRIES, check_limit
from ccm_torch.execution.manifest import CurveRecord
from ccm_torch.files.arrays import Array
from ccm_torch.files.channel_file import read_channel_file
from ccm_torch.methods.names import BENCHMARKS, resolve_method
from ccm_torch.nr.panel import Panel, port_layout
from ccm_torch.nr.sectors import sector_pilots
from ccm_torch.nr.type1 import index_ranges
from ccm_torch.nr.type2 import type2_bits
from ccm_torch.simulation.block import simulate
from ccm_torch.simulation.scenario import Scenario
from ccm_torch.studies.settings import (
    DEFAULT_PANEL,
    DEFAULT_TRIALS,
    DEFAULT_UE_ANTENNAS,
    MODELS,
    NOT_SWEPT,
    Study,
)

CQI_BITS = 4  # what NR spends on a wideband CQI
_FILE_SETTINGS = ("variable", "axes", "antenna_order")
_MODEL_SETTINGS = ("carrier_ghz", "speed_kmh", "bandwidth_mhz")


@dataclass(frozen=True)
class Channels:
    source: Source
    identity: str  # a model's name, or the digest of a file's numbers
    count: int | None  # None for a model
    ue_antennas: int | None
    narrowband: bool
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Curve:
    """A scenario with its record, as work that `execution` can run."""

    record: CurveRecord
    scenario: Scenario

    @property
    def label(self) -> str:
        return self.record.label

    def compute(self, trials: range, device: torch.device) -> dict[str, Array]:
        return simulate(self.scenario, trials, device)

    def only(self, trials: range) -> "Curve":
        """Cut down to what a worker needs for `trials`."""
        source = self.scenario.source.only(trials)
        return Curve(self.record, replace(self.scenario, source=source))


def plan_curves(study: Study) -> tuple[list[Curve], list[str]]:
    """The curves, and notes on how their channels were read."""
    sweep = study.sweep or {}
    count = len(study.methods) * math.prod(len(values) for values in sweep.values())
    check_limit("curves", count, MAX_CURVES)
    curves: list[Curve] = []
    files: dict[tuple[Any, ...], Channels] = {}
    for values in itertools.product(*sweep.values()):
        point = dict(zip(sweep, values, strict=True))
        settings = replace(study, sweep=None, **point)
        channels = _model(settings) if settings.channels in MODELS else _file(settings, files)
        curves += [_curve(entry, point, settings, channels) for entry in study.methods]
    labels = [curve.record.label for curve in curves]
    if repeated := [label for label in labels if labels.count(label) > 1]:
        raise InputError(f"two curves are labelled '{repeated[0]}'; name one as LABEL=METHOD")
    # The per-trial arrays are padded to the longest curve.
    trials, rounds = (max(getattr(c.record, n) for c in curves) for n in ("trials", "rounds"))
    check_limit("curves × trials × rounds", count * trials * rounds, MAX_RESULT_ENTRIES)
    return curves, [*dict.fromkeys(note for file in files.values() for note in file.notes)]


def _panel(settings: Study) -> Panel:
    return Panel.parse(settings.panel or DEFAULT_PANEL)


def _refuse_unused(settings: Study, names: tuple[str, ...], reason: str) -> None:
    for name in settings.changed().keys() & set(names):
        raise InputError(f"--{name.replace('_', '-')} applies only to {reason}")


def _model(settings: Study) -> Channels:
    _refuse_unused(settings, _FILE_SETTINGS, "a channel file")
    if settings.channels == "rayleigh":
        _refuse_unused(settings, _MODEL_SETTINGS, "the 38.901 models")
    source = ModelSource(
        settings.channels,
        settings.seed,
        _panel(settings),
        settings.ue_antennas or DEFAULT_UE_ANTENNAS,
        carrier_hz=settings.carrier_ghz * 1e9,
        speed_mps=settings.speed_kmh / 3.6,
        bandwidth_hz=settings.bandwidth_mhz * 1e6,
    )
    return Channels(source, source.model, None, source.ue_antennas, not source.bandwidth_hz)


def _file(settings: Study, opened: dict[tuple[Any, ...], Channels]) -> Channels:
    path = Path(settings.channels).expanduser()
    if not path.suffix and not path.exists():
        raise unknown_name("channel model", settings.channels, MODELS)
    _refuse_unused(settings, _MODEL_SETTINGS, "the 38.901 models")
    reading = {name: getattr(settings, name) for name in (*_FILE_SETTINGS, "ue_antennas")}
    key = (path, _panel(settings), *reading.values())
    if key not in opened:
        file = read_channel_file(path, _panel(settings), **reading)
        opened[key] = Channels(
            FileSource(torch.from_numpy(file.factors)),
            f"sha256:{file.digest}",
            len(file.factors),
            file.ue_antennas or settings.ue_antennas,
            file.narrowband,
            (f"read {file.reading}", *(f"warning: {warning}" for warning in file.warnings)),
        )
    return opened[key]


def _curve(entry: str, point: dict[str, Any], settings: Study, channels: Channels) -> Curve:
    name, _, method = (part.strip() for part in entry.rpartition("="))
    panel, ports = _panel(settings), port_layout(settings.ports, settings.port_layout)
    sector_pilots(panel, ports)  # refuses ports that do not fit the panel
    trials = settings.trials or channels.count or DEFAULT_TRIALS
    if channels.count and trials > channels.count:
        raise InputError(f"--trials is {trials}, but {settings.channels} has {channels.count}")
    if channels.count == 1 and settings.normalisation == "historical":
        raise InputError("a historical b takes another trial's covariance; the file has only one")
    if method == "type2" and panel.columns * panel.rows < settings.type2_beams:
        raise InputError(f"a {panel} panel has fewer than {settings.type2_beams} Type II beams")

    settings = replace(
        settings, panel=str(panel), port_layout=str(ports), ue_antennas=channels.ue_antennas
    )
    deciding = settings.changed() | {"channels": channels.identity}
    deciding = {key: deciding[key] for key in deciding.keys() - {"trials", *NOT_SWEPT}}
    text = json.dumps(deciding | {"method": method}, sort_keys=True)
    record = CurveRecord(
        label=(name or method) + _sweep_suffix(point),
        method=method,
        trials=trials,
        rounds=settings.rounds,
        report_bits=_report_bits(method, panel, ports, settings.type2_beams),
        settings=dict(sorted(deciding.items())),
        fingerprint=hashlib.sha256(text.encode()).hexdigest()[:16],
    )
    pairing = None if method in BENCHMARKS else resolve_method(method)
    rank = channels.ue_antennas if channels.narrowband else None
    return Curve(record, Scenario(method, pairing, settings, channels.source, rank))


def _sweep_suffix(point: dict[str, Any]) -> str:
    """The swept settings that differ from the paper's, so that its curve keeps the plain name."""
    paper = Study(ue_antennas=DEFAULT_UE_ANTENNAS, panel=DEFAULT_PANEL, trials=DEFAULT_TRIALS)
    parts = [
        f"{name}={Path(value).name if name == 'channels' else str(value).removesuffix('.0')}"
        for name, value in point.items()
        if value != getattr(paper, name)
    ]
    return f"[{' '.join(parts)}]" if parts else ""


def _report_bits(method: str, panel: Panel, ports: Panel, type2_beams: int) -> int:
    if method == "type2":
        return type2_bits(panel, type2_beams) + CQI_BITS
    ranges = index_ranges(panel if method == "type1" else ports)
    return sum(math.ceil(math.log2(count)) for count in ranges) + CQI_BITS
