"""The unit of work and of storage: a range of trials of one curve."""

import math
import time
import traceback
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from ccm_torch.core.devices import describe_device, is_out_of_memory, single_thread
from ccm_torch.core.errors import InputError, RunError
from ccm_torch.execution.manifest import CurveRecord
from ccm_torch.files.arrays import Array
from ccm_torch.simulation.block import simulate
from ccm_torch.studies.curves import Curve

CPU_BLOCK = 25  # larger blocks leave the cache; smaller ones pay more for Python
CPU_BLOCK_BYTES = 2**29
GPU_BLOCK = 1024


@dataclass(frozen=True)
class Block:
    fingerprint: str
    trials: range


def bytes_per_trial(curve: Curve) -> int:
    """A generous estimate of the working memory of either built-in estimator."""
    settings, antennas, codewords = curve.settings, curve.panel.size, 32 * curve.ports.size
    solver = 16 * (12 * settings.ports * antennas + 12 * codewords)
    sampler = 4 * settings.chains * (2 * codewords + 24 * (curve.rank or 4) * settings.ports)
    square = 16 * (40 * antennas**2 + 4 * (settings.rounds + 160) ** 2)
    return settings.rounds * max(solver, sampler) + square


def choose_block_size(curves: Sequence[Curve], gpu_bytes: int | None) -> int:
    """From the problem and the device alone, so that workers and shards change no result."""
    budget, largest = (gpu_bytes // 2, GPU_BLOCK) if gpu_bytes else (CPU_BLOCK_BYTES, CPU_BLOCK)
    return max(1, min(largest, budget // max(map(bytes_per_trial, curves))))


def missing_blocks(
    records: Sequence[CurveRecord],
    finished: Mapping[str, Sequence[range]],
    size: int,
    shard: tuple[int, int] = (0, 1),
) -> list[Block]:
    """What a shard still has to compute. Blocks never cross a multiple of `size`."""
    wanted: dict[str, int] = {}
    for record in records:
        wanted[record.fingerprint] = max(record.trials, wanted.get(record.fingerprint, 0))
    blocks = []
    for place, (fingerprint, trials) in enumerate(wanted.items()):
        first_cell = place * math.ceil(trials / size)
        for gap in gaps(finished.get(fingerprint, ()), trials):
            for cell in range(gap.start // size, math.ceil(gap.stop / size)):
                if (first_cell + cell) % shard[1] == shard[0]:
                    part = range(max(gap.start, cell * size), min(gap.stop, (cell + 1) * size))
                    blocks.append(Block(fingerprint, part))
    # All curves advance together, so a partial result compares them on the same channels.
    return sorted(blocks, key=lambda block: block.trials.start // (8 * size))


def gaps(covered: Sequence[range], trials: int) -> Iterator[range]:
    reached = 0
    for part in [*sorted(covered, key=lambda part: part.start), range(trials, trials)]:
        if reached < min(part.start, trials):
            yield range(reached, min(part.start, trials))
        reached = max(reached, part.stop)


def compute_block(curve: Curve, trials: range, device: torch.device) -> dict[str, Array]:
    """The block's results, with the time it took and the device that did it."""
    started = time.perf_counter()
    try:
        with single_thread():
            results = _in_pieces(curve, trials, device)
    except (InputError, RunError):
        raise
    except Exception as error:
        origin = traceback.extract_tb(error.__traceback__)[-1]
        raise RunError(
            f"{curve.record.label} failed in trials {trials.start} to {trials.stop - 1}: "
            f"{type(error).__name__}: {error} ({origin.filename}, line {origin.lineno})"
        ) from error
    seconds = time.perf_counter() - started
    return results | {"seconds": np.array(seconds), "device": np.array(describe_device(device))}


def _in_pieces(curve: Curve, trials: range, device: torch.device) -> dict[str, Array]:
    try:
        return simulate(curve, trials, device)
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
    # Out here the exception no longer holds on to the failed attempt's tensors.
    if len(trials) == 1:
        raise RunError(f"one trial of {curve.record.label} does not fit in the memory of {device}")
    torch.cuda.empty_cache()
    middle = len(trials) // 2
    halves = [_in_pieces(curve, half, device) for half in (trials[:middle], trials[middle:])]
    return {name: np.concatenate([half[name] for half in halves]) for name in halves[0]}
