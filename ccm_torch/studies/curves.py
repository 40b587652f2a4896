"""A study spelt out as curves: one method at one point of the sweep. All input is checked here."""

import hashlib
import itertools
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import torch

from ccm_torch.core.errors import InputError
from ccm_torch.core.limits import MAX_CURVES, MAX_RESULT_ENTRIES, check_limit
from ccm_torch.core.spool import Part, Spool
from ccm_torch.execution.manifest import CurveRecord
from ccm_torch.files.channels.reader import ChannelFile
from ccm_torch.files.containers.arrays import Array
from ccm_torch.methods.names import BENCHMARKS, is_built_in, resolve_method
from ccm_torch.nr.etype2 import COMBINATIONS
from ccm_torch.nr.panel import Panel, port_layout
from ccm_torch.nr.resources import USUAL_PERIOD_MS
from ccm_torch.nr.sectors import sector_pilots
from ccm_torch.nr.type1 import check_rank
from ccm_torch.simulation.block import simulate
from ccm_torch.simulation.scenario import Scenario, settings_read
from ccm_torch.simulation.settings import DEFAULT_ROUNDS
from ccm_torch.simulation.throughput import pilot_cost
from ccm_torch.studies.channels import Channels, open_channels, panel_of
from ccm_torch.studies.feedback_size import pilot_ports, report_bits
from ccm_torch.studies.revisions import revision
from ccm_torch.studies.saved_log import check_log_size
from ccm_torch.studies.settings import (
    DEFAULT_PANEL,
    DEFAULT_TRIALS,
    DEFAULT_UE_ANTENNAS,
    FILES,
    MODELS,
    NOT_SWEPT,
    Study,
)


@dataclass(frozen=True)
class Curve:
    """A scenario with its record, as work that `execution` can run."""

    record: CurveRecord
    scenario: Scenario

    @property
    def label(self) -> str:
        return self.record.label

    @property
    def group(self) -> int:
        return self.record.group

    def compute(self, trials: range, device: torch.device) -> dict[str, Array]:
        return simulate(self.scenario, trials, device)

    def parts(self, trials: range) -> list[Part]:
        return self.scenario.parts(trials)

    def only(self, trials: range, spool: Spool) -> Self:
        return replace(self, scenario=self.scenario.only(trials, spool))


def plan_curves(study: Study) -> tuple[list[Curve], list[str]]:
    """The curves, and notes on how their channels were read."""
    sweep = study.sweep or {}
    count = len(study.methods) * math.prod(len(values) for values in sweep.values())
    check_limit("curves", count, MAX_CURVES)
    curves: list[Curve] = []
    notes: list[str] = []
    files: dict[tuple[Any, ...], ChannelFile] = {}
    points = [
        dict(zip(sweep, values, strict=True)) for values in itertools.product(*sweep.values())
    ]
    studies = [replace(study, sweep=None, **point) for point in points]
    for point, settings in zip(points, studies, strict=True):
        channels = open_channels(settings, files)
        notes += channels.notes
        entries = [entry for entry in study.methods if _belongs(entry, settings, sweep)]
        curves += [_curve(entry, point, settings, channels) for entry in entries]
    labels = [curve.record.label for curve in curves]
    if repeated := [label for label in labels if labels.count(label) > 1]:
        raise InputError(f"two curves are labelled '{repeated[0]}'; name one as LABEL=METHOD")
    # The per-trial arrays are padded to the longest curve.
    trials, rounds = (max(getattr(c.record, n) for c in curves) for n in ("trials", "rounds"))
    check_limit("curves × trials × rounds", count * trials * rounds, MAX_RESULT_ENTRIES)
    if study.channels.lower() not in MODELS and not study.axes and "axes" not in sweep:
        notes += [
            f"warning: {curve.record.method} follows motion, but {study.channels} is read as fixed "
            "channels; if an axis holds snapshots, call it 'round' in --axes"
            for curve in curves
            if curve.scenario.abilities.predicts
        ]
    for one in (curve.scenario for curve in curves):
        if one.delay >= one.rounds:
            notes.append(f"warning: with --report-delay {one.delay}, no report arrives in time")
        if one.settings.throughput and pilot_cost(one) == 1:
            notes.append("warning: the pilots take the whole downlink, so the throughput is 0")
        unmodelled = one.pairing.unmodelled(one.method, one.settings) if one.pairing else []
        notes += [f"warning: {text}" for text in unmodelled]
    return curves, [*dict.fromkeys([*notes, *_motion_notes(curves), *_idle_notes(studies, curves)])]


def _belongs(entry: str, settings: Study, sweep: Mapping[str, Any]) -> bool:
    """In a sweep with and without a history, only the methods that use one appear twice."""
    swept = [name for name in ("history", "history_carrier_ghz") if None in sweep.get(name, ())]
    if not swept or all(len(sweep[name]) == 1 for name in swept):
        return True
    method, given = entry.rpartition("=")[2].strip(), any(getattr(settings, n) for n in swept)
    uses_history = "history" in settings_read(method, settings)
    return uses_history if given else method != "uplink"


def _motion_notes(curves: list[Curve]) -> list[str]:
    moving = [curve.scenario for curve in curves if curve.scenario.source.moves]
    still = [one.method for one in moving if is_built_in(one.method)]
    if not still or any(one.abilities.predicts for one in moving):
        return []
    return [f"warning: {still[0]} takes a channel for fixed, but these move; try --methods tracker"]


def _idle_notes(points: list[Study], curves: list[Curve]) -> list[str]:
    """For each setting that is given, and has no effect on any curve."""
    idle, effective = dict[str, str](), set[str]()
    methods = {curve.record.method for curve in curves}
    for point in points:
        found = point.idle(set().union(*(settings_read(method, point) for method in methods)))
        idle, effective = idle | found, effective | point.changed().keys() - found.keys()
    return [f"warning: {text}" for name, text in idle.items() if name not in effective]


def _curve(entry: str, point: dict[str, Any], settings: Study, channels: Channels) -> Curve:
    name, _, method = (part.strip() for part in entry.rpartition("="))
    panel, ports = panel_of(settings), port_layout(settings.ports, settings.port_layout)
    sector_pilots(panel, ports)  # refuses ports that do not fit the panel
    trials = settings.trials or channels.count or DEFAULT_TRIALS
    rounds = settings.rounds or channels.rounds or DEFAULT_ROUNDS
    if channels.count and trials > channels.count:
        blocked = channels.kept is not None and not channels.kept.all()
        left = ", once blocked users and their cells are skipped" * blocked
        raise InputError(
            f"--trials is {trials}, but {settings.channels} has {channels.count}{left}"
        )
    if channels.rounds and rounds > channels.rounds:
        raise InputError(
            f"--rounds is {rounds}, but the {channels.rounds + 1} snapshots of {settings.channels} "
            f"give {channels.rounds}: each beam is scored on the next one"
        )
    if method == "type2" and panel.columns * panel.rows < settings.type2_beams:
        raise InputError(f"a {panel} panel has fewer than {settings.type2_beams} Type II beams")

    if method == "uplink" and not (settings.history or settings.history_carrier_ghz):
        raise InputError("the benchmark uplink needs --history or --history-carrier-ghz")
    settings.check_cells(trials, panel.size)
    _check_receivers(settings, channels, ports)
    _check_subbands(method, settings, channels, panel)

    settings = replace(
        settings,
        panel=str(panel),
        port_layout=str(ports),
        ue_antennas=channels.ue_antennas,
        rounds=rounds,
    )
    deciding = settings.changed() | channels.identities
    deciding = {key: deciding[key] for key in deciding.keys() - {"trials", *NOT_SWEPT}}
    text = json.dumps(deciding | {"method": method}, sort_keys=True)
    pairing = None if method in BENCHMARKS else resolve_method(method)
    code = pairing.own_code if pairing else None
    rank = channels.ue_antennas if channels.narrowband else None
    scenario = Scenario(
        method,
        pairing,
        settings,
        channels.source,
        rank,
        channels.history,
        channels.site,
        settings.report_period_ms or USUAL_PERIOD_MS,
    )
    check_log_size(scenario, trials)
    record = CurveRecord(
        label=(name or method) + _sweep_suffix(point),
        method=method,
        trials=trials,
        rounds=rounds,
        report_bits=report_bits(scenario),
        settings=dict(sorted(deciding.items())),
        fingerprint=hashlib.sha256(text.encode()).hexdigest()[:16],
        report_every=scenario.report_every,
        revision=revision(method, deciding) | ({"code": code} if code else {}),
        group=settings.cell_users or 1,
        pilot_ports=pilot_ports(scenario),
        bounded="subband_precision" if scenario.reported_subbands else "beam_precision",
    )
    return Curve(record, scenario)


def _check_receivers(settings: Study, channels: Channels, ports: Panel) -> None:
    rank = settings.max_rank or 1
    check_rank(ports, rank)
    if not channels.has_responses and (rank > 1 or settings.cell_users or settings.throughput):
        raise InputError(
            "--max-rank, --cell-users and --throughput need each UE antenna's channel, "
            "but the file has covariances"
        )
    if settings.throughput and settings.cell_users and settings.max_layers > 1:
        raise InputError("the users of a cell get one layer each, so leave out --max-layers")


def _check_subbands(method: str, settings: Study, channels: Channels, panel: Panel) -> None:
    if method == "etype2":
        combination, beams = (
            settings.etype2_combination,
            COMBINATIONS[settings.etype2_combination][0],
        )
        if not settings.subbands:
            raise InputError("the benchmark etype2 needs --subbands")
        if panel.size < (32 if beams == 6 else 2 * beams):
            raise InputError(f"a {panel} panel is too small for --etype2-combination {combination}")
    if not settings.subbands:
        return
    if channels.subcarriers == 1:
        raise InputError(
            "--subbands needs a band: --bandwidth-mhz with a 38.901 model, "
            "or a file of channels with an axis 'subcarrier'"
        )
    if settings.subbands > channels.subcarriers:
        raise InputError(
            f"--subbands is {settings.subbands}, "
            f"but the channels have only {channels.subcarriers} subcarriers"
        )


def _sweep_suffix(point: dict[str, Any]) -> str:
    """The swept settings that differ from the paper's, so that its curve keeps the plain name."""
    paper = Study(ue_antennas=DEFAULT_UE_ANTENNAS, panel=DEFAULT_PANEL, trials=DEFAULT_TRIALS)
    parts = [
        f"{name}={Path(value).name if name in FILES and value else str(value).removesuffix('.0')}"
        for name, value in point.items()
        if value != paper.value_of(name)
    ]
    return f"[{' '.join(parts)}]" if parts else ""
