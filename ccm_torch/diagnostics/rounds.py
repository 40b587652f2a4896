"""The cost of single rounds: what they launch, and whether the tracker's stays the same."""

import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import psutil
import torch
from torch import Tensor

from ccm_torch.core.devices import single_thread
from ccm_torch.core.limits import MAX_ROUNDS
from ccm_torch.diagnostics.cases import CASES, SUBBANDS, as_flags
from ccm_torch.diagnostics.launches import count_launches
from ccm_torch.diagnostics.meters import product_rate
from ccm_torch.reporting.statistics import Row
from ccm_torch.simulation.block import play
from ccm_torch.studies.curves import plan_curves
from ccm_torch.studies.settings import Study

LAUNCH_ROUNDS = 35
LONG_RUN_USERS = 2
FIELD = {"snr_db": 20, "cqi_step_db": 2}
EARLY_ROUND, TIMED_ROUNDS = 50, 24


def launch_counts(device: torch.device, trials: int) -> Iterator[Row]:
    """Per round of one block, from the UE's report to the next pilot and the beam."""
    for method, variant in [*CASES, ("tracker", {})]:
        rounds = _rounds(
            Study.from_mapping(variant | {"methods": method, "rounds": LAUNCH_ROUNDS}),
            trials,
            device,
        )
        next(rounds)  # it also builds the method
        waits, operations = np.array(
            [count_launches(partial(next, rounds)) for _ in range(LAUNCH_ROUNDS - 1)]
        ).T
        yield {
            "method": method,
            "flags": as_flags(variant),
            "trials": trials,
            "operations_per_round": float(operations.mean()),
            "most_operations": int(operations.max()),
            "waits_per_round": float(waits.mean()),
            "most_waits": int(waits.max()),
        }


def tracker_costs(device: torch.device, trials: int, long_run: bool) -> Iterator[Row]:
    """On one core or GPU. The long run has few users, and channels that cost little to draw."""
    yield from _tracker_cost(device, "uma", trials, EARLY_ROUND, FIELD)
    yield from _tracker_cost(device, "uma", trials, EARLY_ROUND * (4 if long_run else 1), SUBBANDS)
    if long_run:
        yield from _tracker_cost(device, "rayleigh", LONG_RUN_USERS, MAX_ROUNDS, FIELD)


def _tracker_cost(
    device: torch.device, channels: str, trials: int, late_round: int, reports: dict[str, Any]
) -> Iterator[Row]:
    study = Study(
        methods=("tracker",), report_period_ms=5, channels=channels, rounds=late_round, **reports
    )
    seconds, rounds = [], _rounds(study, trials, device)
    with single_thread():
        for done in range(1, late_round + 1):
            started = time.perf_counter()
            float(next(rounds).real.sum())
            seconds.append(time.perf_counter() - started)
            if done in (EARLY_ROUND, late_round):
                each = float(np.mean(seconds[1:][-TIMED_ROUNDS:])) / trials
                yield {
                    "method": "tracker",
                    "channels": channels,
                    "subbands": study.subbands,
                    "round": done,
                    "trials": trials,
                    "ms_per_user_and_round": 1e3 * each,
                    "gflop_equivalents_per_user_and_round": each * product_rate([device]),
                    "resident_mb": psutil.Process().memory_info().rss / 1e6,
                }


def _rounds(study: Study, trials: int, device: torch.device) -> Iterator[Tensor]:
    """Each round's beams."""
    scenario = plan_curves(study)[0][0].scenario
    track = scenario.track(range(trials), device)
    return (loop.estimate.beam for loop, _, _ in play(scenario, track) if loop.estimate)
