"""The channels and histories that a study names, opened and checked."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ccm_torch.channels.sources import FileSource, ModelSource, Source
from ccm_torch.channels.tr38901 import SUBCARRIERS, Link
from ccm_torch.core.errors import InputError, unknown_name
from ccm_torch.core.options import as_flag
from ccm_torch.files.channels.axes import role_of
from ccm_torch.files.channels.history import read_history
from ccm_torch.files.channels.reader import ChannelFile, read_channel_file
from ccm_torch.files.channels.review import SAMPLE
from ccm_torch.files.containers.arrays import Array
from ccm_torch.methods.history import conjugate_warnings
from ccm_torch.methods.settings import WIDEST_DUPLEX
from ccm_torch.methods.site import Site
from ccm_torch.nr.panel import Panel
from ccm_torch.station.site_file import read_site
from ccm_torch.studies.settings import (
    DEFAULT_PANEL,
    DEFAULT_TRIALS,
    DEFAULT_UE_ANTENNAS,
    FILES,
    MODELS,
    Study,
)

LOWEST_MODEL_GHZ = 0.5  # of TR 38.901
_FILE_SETTINGS = ("variable", "axes", "antenna_order")
_MODEL_SETTINGS = ("carrier_ghz", "speed_kmh", "report_period_ms")


@dataclass(frozen=True)
class Channels:
    source: Source
    identities: dict[str, str]  # in place of file names, the digests of their numbers
    count: int | None  # of trials; None for a model
    rounds: int | None  # that a moving file lasts
    ue_antennas: int | None
    narrowband: bool
    notes: tuple[str, ...] = ()
    has_responses: bool = True  # rather than covariances alone
    kept: Array | None = None  # per trial of a file: whether it is used
    history: Tensor | None = None
    site: Site | None = None

    @property
    def subcarriers(self) -> int:
        if isinstance(self.source, FileSource):
            return self.source.subcarriers
        return 1 if self.narrowband else SUBCARRIERS


def panel_of(settings: Study) -> Panel:
    return Panel.parse(settings.panel or DEFAULT_PANEL)


def open_channels(settings: Study, opened: dict[tuple[Any, ...], ChannelFile]) -> Channels:
    """`opened` holds the files that earlier points of the sweep have read."""
    for name in FILES:
        if getattr(settings, name) == "":
            raise InputError(f"{name} is empty; give a name, or leave the setting out")
    if settings.channels.lower() in MODELS and not Path(settings.channels).is_file():
        settings = replace(settings, channels=settings.channels.lower())
    channels = _model(settings) if settings.channels in MODELS else _file(settings, opened)
    if settings.site:
        fitted = read_site(settings.site)
        identities = channels.identities | {"site": f"sha256:{fitted.digest}"}
        notes = (*channels.notes, *(f"warning: {text}" for text in fitted.warnings))
        channels = replace(channels, site=fitted.site, identities=identities, notes=notes)
    if settings.history is None:
        if settings.history_carrier_ghz and settings.channels not in set(MODELS) - {"rayleigh"}:
            raise InputError("--history-carrier-ghz needs --history, or a 38.901 model to draw one")
        return channels
    kept = (
        np.ones(settings.trials or DEFAULT_TRIALS, bool) if channels.kept is None else channels.kept
    )
    history = read_history(settings, panel_of(settings), len(kept), channels.kept is None)
    past, assumed = history.covariance[kept], list[str]()
    if isinstance(channels.source, FileSource):
        rows = channels.source.factors[:SAMPLE, 0]
        assumed += [
            *_carrier_warnings(settings),
            *conjugate_warnings(past[:SAMPLE], rows.mH @ rows, "channels"),
        ]
    return replace(
        channels,
        history=past,
        identities=channels.identities | {"history": f"sha256:{history.digest}"},
        notes=channels.notes + _notes(history.reading, *history.warnings, *assumed),
    )


def _carrier_warnings(settings: Study) -> Iterator[str]:
    """A file does not tell its carrier. A default that can be right gets a warning."""
    if settings.history_carrier_ghz and not settings.carrier_ghz:
        need = "--history-carrier-ghz needs the downlink's --carrier-ghz"
        if not 1 / WIDEST_DUPLEX < settings.carrier_ratio < WIDEST_DUPLEX:
            raise InputError(need)
        yield f"{need}; {settings.value_of('carrier_ghz')} GHz is assumed"


def _refuse_unused(settings: Study, names: tuple[str, ...], reason: str) -> None:
    for name in settings.changed().keys() & set(names):
        raise InputError(f"{as_flag(name)} applies only to {reason}")


def _model(settings: Study) -> Channels:
    _refuse_unused(settings, _FILE_SETTINGS[: 2 if settings.history else 3], "a channel file")
    period = settings.report_period_ms
    if settings.channels == "rayleigh":
        _refuse_unused(settings, ("bandwidth_mhz",), "the 38.901 models")
        if period is None:
            _refuse_unused(
                settings, _MODEL_SETTINGS, "the 38.901 models, or with --report-period-ms"
            )
    if settings.value_of("carrier_ghz") < LOWEST_MODEL_GHZ:
        raise InputError(f"a channel model needs a carrier_ghz of at least {LOWEST_MODEL_GHZ}")
    link = Link(
        settings.channels,
        panel_of(settings),
        settings.ue_antennas or DEFAULT_UE_ANTENNAS,
        carrier_hz=settings.value_of("carrier_ghz") * 1e9,
        speed_mps=settings.value_of("speed_kmh") / 3.6,
        bandwidth_hz=settings.bandwidth_mhz * 1e6,
    )
    source = ModelSource(link, settings.seed, None if period is None else period / 1000)
    identities = {"channels": link.model}
    return Channels(source, identities, None, None, link.ue_antennas, not link.bandwidth_hz)


def _file(settings: Study, opened: dict[tuple[Any, ...], ChannelFile]) -> Channels:
    path = Path(settings.channels).expanduser()
    if not path.suffix and not path.exists():
        raise unknown_name("channel model", settings.channels.lower(), MODELS)
    # The carrier of a file matters only beside that of its history.
    unused = _MODEL_SETTINGS[1:] if settings.history_carrier_ghz else _MODEL_SETTINGS
    _refuse_unused(settings, unused, "a channel model; a file moves along its axis 'round'")
    reading = {name: getattr(settings, name) for name in (*_FILE_SETTINGS, "ue_antennas")}
    reading["bandwidth_hz"] = settings.bandwidth_mhz * 1e6
    key = (path, panel_of(settings), *reading.values())
    if key not in opened:
        opened[key] = read_channel_file(path, panel_of(settings), **reading)
    file, users = opened[key], settings.cell_users or 1
    if file.group and file.group % users and "cell" in (settings.axes or "").lower():
        raise InputError(f"--cell-users is {users}, but a cell of {path} has {file.group} users")
    kept = _in_whole_cells(file.kept, users)
    if not kept.any():
        raise InputError(f"each cell of {path} has a user who is all zero")
    factors, responses = (
        x if x is None or (kept == file.kept).all() else x[kept[file.kept]]
        for x in (file.factors, file.responses)
    )
    assert factors is not None
    # Earlier releases closed the gaps, so their blocks hold other cells.
    shifted = " in whole cells" * bool((kept != file.kept).any())
    warnings = [*file.warnings, *_skipped(file, kept), *_cell_warnings(file, settings)]
    return Channels(
        FileSource(
            torch.from_numpy(factors),
            None if responses is None else torch.from_numpy(responses),
            file.subcarriers,
        ),
        {"channels": f"sha256:{file.digest}{shifted}"},
        len(factors),
        factors.shape[1] - 1 or None,
        file.ue_antennas or settings.ue_antennas,
        file.narrowband,
        _notes(file.reading, *warnings),
        kept=kept,
        has_responses=file.ue_antennas is not None,
    )


def _in_whole_cells(kept: Array, users: int) -> Array:
    """A blocked user takes its cell with it, so that no other user moves up."""
    cells = np.arange(len(kept)) // users
    return ~np.isin(cells, cells[~kept])


def _skipped(file: ChannelFile, kept: Array) -> Iterator[str]:
    if blocked := np.flatnonzero(~file.kept).tolist():
        others = int((file.kept & ~kept).sum())
        yield (
            f"{len(blocked)} of {len(kept)} trials are all zero"
            + " in some snapshot," * (file.factors.shape[1] > 1)
            + f" and are skipped: {', '.join(map(str, blocked[:8]))} (counting from 0)"
            + f"; so are the {others} other users of their cells" * bool(others)
        )


def _mixes_drops(axes: str | None) -> bool:
    """Whether neighbouring trials may be of different drops, rather than the users of one."""
    words = re.findall(r"\w+", (axes or "").lower())
    trials = [word for word in words if role_of(word) == "trial"]
    return len(trials) > 1 and "user" not in trials[-1] and "cell" not in map(role_of, words)


def _cell_warnings(file: ChannelFile, settings: Study) -> Iterator[str]:
    users = settings.cell_users or 1
    if settings.history_axes and _mixes_drops(settings.history_axes) != _mixes_drops(settings.axes):
        yield (
            "the history's users may come in another order than the channels'; "
            "call the axis of the drops 'cell' in both --axes and --history-axes"
        )
    if users == 1:
        return
    if file.group and (file.group % users or _mixes_drops(settings.axes)):
        yield (
            f"a cell is {users} neighbours on the last trial axis, of {file.group}, so it may "
            "mix drops; in --axes, call the axis of the drops 'cell'"
        )
    elif not settings.axes and file.ue_antennas == users:
        yield (
            f"the axis of {users} is taken for UE antennas; if it holds a cell's users, "
            "name the axes, such as --axes cell,user,antenna"
        )


def _notes(reading: str, *warnings: str) -> tuple[str, ...]:
    return (f"read {reading}", *(f"warning: {warning}" for warning in warnings))
