"""How fast the cores draw channels, beside how fast the devices use them up."""

import time
from collections.abc import Iterator, Sequence
from typing import Any

import torch

from ccm_torch.channels.chunks import CHUNK
from ccm_torch.diagnostics.cases import SUBBANDS, as_flags
from ccm_torch.execution.blocks import Block, split
from ccm_torch.execution.workers import drawers_beside, run_blocks
from ccm_torch.files.containers.arrays import Array
from ccm_torch.reporting.statistics import Row
from ccm_torch.studies.curves import Curve, plan_curves
from ccm_torch.studies.settings import Study

WALKING = {"report_period_ms": 5}
CASES: list[tuple[str, dict[str, Any]]] = [
    ("cutting-plane", {}),
    ("tracker", WALKING),
    ("tracker", WALKING | SUBBANDS),
]
CHUNKS_PER_CORE = 8
MOCK_DEVICE = torch.device("meta")


class Unplayed(Curve):
    """Its channels are drawn as for a GPU, but computing takes no time."""

    def compute(self, trials: range, device: torch.device) -> dict[str, Array]:
        return {}


def rates(places: Sequence[torch.device], block_size: int) -> Iterator[Row]:
    """In trials a second, without start-up. Further curves on the same channels draw nothing."""
    for method, variant in CASES:
        curve = plan_curves(Study(methods=(method,), **variant))[0][0]
        drawn, computed = _drawing_rate(curve), _computing_rate(curve, places, block_size)
        yield {
            "method": method,
            "flags": as_flags(variant),
            "cores": drawers_beside(1),
            "drawn_per_second": drawn,
            "workers": len(places),
            "block_size": block_size,
            "computed_per_second": computed,
            "limit": "drawing" if drawn < computed else "computing",
        }


def _drawing_rate(curve: Curve) -> float:
    cores, times = drawers_beside(1), list[float]()
    blocks = split(range(CHUNK * CHUNKS_PER_CORE * cores), CHUNK, 1)
    jobs = [(Unplayed(curve.record, curve.scenario), Block("", trials)) for trials in blocks]
    run_blocks(jobs, [MOCK_DEVICE], lambda *_: times.append(time.perf_counter()))
    warm = times[2 * cores - 1 :]  # by then every core has started
    return CHUNK * (len(warm) - 1) / (warm[-1] - warm[0])


def _computing_rate(curve: Curve, places: Sequence[torch.device], block_size: int) -> float:
    """Each worker gets the same block twice, and the first time also loads its libraries."""
    seconds = list[float]()
    jobs = [(curve, Block(str(turn), range(block_size))) for turn in range(2 * len(places))]
    run_blocks(jobs, places, lambda _, results: seconds.append(float(results["seconds"])))
    return block_size * sum(1 / each for each in seconds[len(places) :])
