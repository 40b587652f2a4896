"""Estimates from a recorded log, and warnings when its reports do not hang together."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from ccm_torch.core.devices import single_thread
from ccm_torch.core.errors import InputError
from ccm_torch.core.status import Status
from ccm_torch.files.arrays import Array
from ccm_torch.files.logs import Log, read_log
from ccm_torch.methods.analytic_centre import AnalyticCentre
from ccm_torch.methods.loop import Loop
from ccm_torch.methods.names import resolve_method
from ccm_torch.methods.posterior.estimator import PosteriorMean
from ccm_torch.nr.panel import panel_for
from ccm_torch.nr.type1 import codewords
from ccm_torch.solver.verdicts import FAINTEST_REPORTS
from ccm_torch.station.settings import Replay

TRIALS_AT_ONCE = {"cpu": 25, "cuda": 512}
CHECKED_TRIALS, CHECKED_ROUNDS = 4, 40
CLEARLY_BETTER = 10.0  # in energy; chance gives a few units


def open_log(path: Path, settings: Replay) -> Log:
    log = read_log(
        path,
        pilots=Path(settings.pilots) if settings.pilots else None,
        pmi_base=settings.pmi_base,
        cqi_unit=settings.cqi_unit,
        antenna_order=settings.antenna_order,
        panel=settings.panel,
        layout=settings.port_layout,
    )
    if settings.rounds and settings.rounds > log.pmi.shape[1]:
        raise InputError(f"--rounds is {settings.rounds}, but {path} has {log.pmi.shape[1]}")
    log = log.part(slice(None), settings.rounds)
    if issubclass(resolve_method(settings.method).estimator, AnalyticCentre):
        _check_trace_bound(log, settings.trace_bound or 1.0)
    return log


def _check_trace_bound(log: Log, bound: float) -> None:
    """Real CQIs carry the path loss, so the default b is often off by orders of magnitude."""
    beams = np.einsum("trap,trp->tra", log.pilots, codewords(log.ports).numpy().T[log.pmi])
    power = np.linalg.norm(beams, axis=2) ** 2
    least_trace = (log.cqi / np.where(log.received & (power > 0), power, np.inf)).max()
    if least_trace * log.pilots.shape[2] < FAINTEST_REPORTS * bound:
        raise InputError(
            f"b is {bound:g}, but the reports show a trace of only about {least_trace:.2g} or a "
            "few times that; give --trace-bound, or use --method posterior, which needs none"
        )


def estimate_from_log(log: Log, settings: Replay, device: torch.device) -> dict[str, Array]:
    """`C`, `beam`, `status` and what else the estimator gives, in the log's antenna order."""
    parts, size = [], TRIALS_AT_ONCE[device.type]
    for first in range(0, len(log.pmi), size):
        loop, statuses = _replay(log.part(slice(first, first + size)), settings, device, first)
        assert loop.estimate is not None
        fields = loop.estimate.tensors() | {"beam": loop.estimate.beam, "status_by_round": statuses}
        parts.append({name: values.numpy(force=True) for name, values in fields.items()})
    results = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    # An estimate that holds through missing reports keeps the status that it came with.
    last = log.received.shape[1] - 1 - log.received[:, ::-1].argmax(1)
    results["status"] = results["status_by_round"][np.arange(len(last)), last]
    back = np.argsort(
        panel_for(log.pilots.shape[2], settings.panel).reordering(settings.antenna_order)
    )
    results["C"] = results.pop("covariance")[:, back][:, :, back]
    results["beam"] = results["beam"][:, back]
    if not log.batched:
        return {name: values[0] for name, values in results.items()}
    return results | ({"trial": np.array(log.trial_names)} if log.trial_names else {})


def log_warnings(log: Log, settings: Replay, status: Array, device: torch.device) -> Iterator[str]:
    if _other_base_fits_better(log, settings, device):
        yield (
            "the reports contradict each other, and agree far better with "
            f"--pmi-base {1 - settings.pmi_base}"
        )
    if relaxed := int((status == Status.RELAXED).sum()):
        yield (
            f"in {relaxed} of {status.size} trials the reports contradict each other or b; "
            "unless they are noisy or quantised, check --trace-bound and --pmi-base"
        )
    if failed := int((status == Status.FAILED).sum()):
        yield f"{failed} of {status.size} trials failed, and hold their last good estimate"


def _replay(
    log: Log, settings: Replay, device: torch.device, first_trial: int
) -> tuple[Loop, torch.Tensor]:
    recorded = [
        torch.tensor(a, device=device) for a in (log.pilots, log.pmi, log.cqi, log.received)
    ]
    with single_thread():
        loop = Loop(
            resolve_method(settings.method),
            recorded[0][np.arange(len(log.pmi)), log.received.argmax(1)],
            settings,
            rank=settings.ue_antennas,
            first_trial=first_trial,
        )
        return loop, loop.conclude(list(zip(*(part.unbind(1) for part in recorded), strict=True)))


def _other_base_fits_better(log: Log, settings: Replay, device: torch.device) -> bool:
    """A full-rank covariance can fit shifted PMIs, but a channel with few paths cannot."""
    sample = log.part(slice(CHECKED_TRIALS), CHECKED_ROUNDS)
    if sample.other_base_pmi is None:
        return False
    energies = []
    for pmi in (sample.pmi, sample.other_base_pmi):
        judge = replace(settings, method="posterior")
        estimator = _replay(replace(sample, pmi=pmi), judge, device, 0)[0].estimator
        assert isinstance(estimator, PosteriorMean)
        energies.append(float(estimator.energy.sum()))
    return energies[0] - energies[1] > CLEARLY_BETTER * math.sqrt(len(sample.pmi))
