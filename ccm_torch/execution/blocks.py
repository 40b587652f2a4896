"""The unit of work and of storage: a range of trials of one curve."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from ccm_torch.execution.manifest import CurveRecord

CPU_BLOCK = 25  # larger blocks leave the cache; smaller ones pay more for Python
CPU_BLOCK_BYTES = 2**29
GPU_BLOCK = 1024


@dataclass(frozen=True)
class Block:
    fingerprint: str
    trials: range


def choose_block_size(bytes_per_trial: int, gpu_bytes: int | None) -> int:
    """From the problem and the device alone, so that workers and shards change no result."""
    budget, largest = (gpu_bytes // 2, GPU_BLOCK) if gpu_bytes else (CPU_BLOCK_BYTES, CPU_BLOCK)
    return max(1, min(largest, budget // bytes_per_trial))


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
