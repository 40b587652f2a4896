"""Estimates from a recorded log."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
import torch
from torch import Tensor

from ccm_torch.core.devices import CPU, block_size_on, single_thread
from ccm_torch.core.errors import InputError
from ccm_torch.core.limits import MAX_ROUNDS, check_limit
from ccm_torch.core.linalg import squared_norm, unit_trace
from ccm_torch.core.status import Status
from ccm_torch.files.channels.history import read_history
from ccm_torch.files.channels.review import SAMPLE
from ccm_torch.files.containers.arrays import Array
from ccm_torch.files.logs.reader import Log, read_log
from ccm_torch.methods.history import conjugate_warnings, converted
from ccm_torch.methods.loop import Loop
from ccm_torch.methods.names import resolve_method
from ccm_torch.methods.protocols import Abilities
from ccm_torch.methods.settings import HistorySettings
from ccm_torch.methods.site import Site
from ccm_torch.nr.catalogue import Catalogue
from ccm_torch.nr.panel import Panel, panel_for
from ccm_torch.solver.verdicts import FAINTEST_REPORTS
from ccm_torch.station.settings import Replay
from ccm_torch.station.site_file import read_site


@dataclass(frozen=True)
class LogReplay:
    """A log, with all else that its replay needs."""

    log: Log
    settings: Replay
    panel: Panel
    history: Tensor | None
    site: Site
    history_reading: str = ""

    @classmethod
    def open(cls, path: Path, settings: Replay) -> Self:
        log = read_log(path, settings)
        trials, rounds, antennas, _ = log.pilots.shape
        if settings.rounds and settings.rounds > rounds:
            raise InputError(f"--rounds is {settings.rounds}, but {path} has {rounds}")
        log = log.part(slice(None), settings.rounds)
        if not log.feedback.received[:, settings.delay :].any():
            raise InputError(f"with --report-delay {settings.delay}, no report answers a pilot")
        log, settings = log.delayed(settings.delay), _as_reported(settings, log)
        pairing = resolve_method(settings.method)
        panel = panel_for(antennas, settings.panel)
        abilities = Abilities.of(pairing.estimator)
        if not abilities.predicts:
            check_limit(
                f"rounds in {path} for {settings.method}", settings.rounds or rounds, MAX_ROUNDS
            )
        if abilities.history_use == "trace_bound" and not settings.cqi_table:
            _check_trace_bound(log, settings)
        fitted = read_site(settings.site)
        read = replace(pairing, design=pairing.estimator).settings_read()
        read |= HistorySettings.options().keys() if abilities.history_use != "none" else set()
        warnings = [*settings.idle(read).values(), *fitted.warnings]
        warnings += pairing.unmodelled(settings.method, settings)
        if settings.history_carrier_ghz and not (settings.history and settings.carrier_ghz):
            raise InputError(
                "--history-carrier-ghz needs --history, and the downlink's --carrier-ghz"
            )
        history, reading = None, ""
        if settings.history:
            found = read_history(settings, panel, trials, names=log.trial_names)
            history = converted(found.covariance, panel, settings.carrier_ratio)
            warnings += conjugate_warnings(history[:SAMPLE], _mean_beams(log, settings), "reports")
            warnings, reading = [*warnings, *found.warnings], found.reading
        log = replace(log, warnings=(*log.warnings, *warnings))
        return cls(log, settings, panel, history, fitted.site, reading)

    def with_delay(self, delay: int) -> Self:
        """For one that was opened without."""
        settings = replace(self.settings, report_delay=delay)
        return replace(self, log=self.log.delayed(delay), settings=settings)

    def part(self, trials: slice, rounds: int | None = None) -> Self:
        history = None if self.history is None else self.history[trials]
        return replace(self, log=self.log.part(trials, rounds), history=history)

    def replay(self, device: torch.device, first_trial: int = 0) -> tuple[Loop, Tensor]:
        """The loop after the last round, and the status of each trial and round."""
        pilots = torch.tensor(self.log.pilots, device=device)
        with single_thread():
            loop = Loop(
                resolve_method(self.settings.method),
                torch.tensor(self.log.first_pilots, device=device),
                self.settings,
                rank=self.settings.declared_rank,
                first_trial=first_trial,
                history=None if self.history is None else self.history.to(device),
                site=self.site,
            )
            return loop, loop.replay(pilots, self.log.feedback.on(device))


def _as_reported(settings: Replay, log: Log) -> Replay:
    """The log itself tells whether its reports are by subband."""
    if (pmi := log.feedback.subband_pmi) is None:
        if settings.reported_subbands:
            raise InputError(
                "--subbands is given, but the log reads as wideband reports. Subband reports have "
                "one 'cqi' a report, and 'pmi' (or 'i2') and 'subband_cqi' per subband; "
                "for wideband ones add --no-subband-reports"
            )
        return settings
    if not settings.subband_reports:
        raise InputError("--no-subband-reports is given, but the log's reports are by subband")
    settings = replace(settings, subbands=pmi.shape[2])
    if not Abilities.of(resolve_method(settings.method).estimator).takes_subbands:
        raise InputError(
            f"{settings.method} cannot use subband reports; posterior, tracker and baseline can"
        )
    return settings


def _beams(log: Log, settings: Replay) -> Tensor:
    """Q W of each report, and zero for a lost one."""
    catalogue = Catalogue.of(log.ports, settings.codebook_mode, CPU)
    sent, ri = log.feedback, log.feedback.ranks
    beams = torch.tensor(log.pilots) @ catalogue.precoder(ri, catalogue.in_mode_1(ri, sent.pmi))
    return beams * sent.received[..., None, None]


def _mean_beams(log: Log, settings: Replay) -> Tensor:
    beams = _beams(log.part(slice(SAMPLE), SAMPLE), settings)
    return unit_trace(beams @ beams.mH).sum(1)


def least_traces(log: Log, settings: Replay) -> Array:
    """Per trial, the least tr C that its gains allow: the paper's Proposition 3."""
    power = squared_norm(_beams(log, settings))
    return (log.feedback.cqi / power).where(power > 0, 0.0).amax(1).numpy()


def _check_trace_bound(log: Log, settings: Replay) -> None:
    """Real CQIs carry the path loss, so the default b is often off by orders of magnitude."""
    bound, least_trace = settings.trace_bound or 1.0, least_traces(log, settings).max()
    if not settings.history and least_trace * log.pilots.shape[2] < FAINTEST_REPORTS * bound:
        raise InputError(
            f"b is {bound:g}, but the reports show a trace of only about {least_trace:.2g} or a "
            "few times that; give --trace-bound, or use --method posterior, which needs none"
        )


def last_statuses(statuses: Tensor) -> Tensor:
    """An estimate that holds through lost or skipped reports keeps the status that it came with."""
    used = (statuses != Status.NO_REPORT) & (statuses != Status.SKIPPED)
    last = used.cumsum(1).argmax(1, keepdim=True)
    return statuses.gather(1, last)[:, 0].where(used.any(1), Status.FAILED.value)


def estimate_from_log(recording: LogReplay, device: torch.device) -> dict[str, Array]:
    """`C`, `beam`, `status` and what else the estimator gives, in the log's antenna order."""
    log, parts, size = recording.log, [], block_size_on(device)
    for first in range(0, len(log.pilots), size):
        loop, statuses = recording.part(slice(first, first + size)).replay(device, first)
        assert loop.estimate is not None
        found = loop.estimate.tensors() | {"beam": loop.estimate.beam, "status_by_round": statuses}
        found["status"] = last_statuses(statuses)
        if subbands := recording.settings.subbands:
            found["subband_beams"], found["subband_covariance"] = loop.estimate.by_subband(subbands)
        parts.append({name: values.numpy(force=True) for name, values in found.items()})
    results = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    results["C"] = results.pop("covariance")
    back = np.argsort(recording.panel.reordering(recording.settings.antenna_order))
    for name in results.keys() & {"C", "long_term_covariance", "subband_covariance"}:
        results[name] = results[name][..., back, :][..., back]
    for name in results.keys() & {"beam", "subband_beams"}:
        results[name] = results[name][..., back]
    if not log.batched:
        results = {name: values[0] for name, values in results.items()}
    return results | ({"trial": np.array(log.trial_names)} if log.trial_names else {})
