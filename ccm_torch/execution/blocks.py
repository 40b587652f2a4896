"""The unit of work and of storage: a range of trials of one curve."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from ccm_torch.core.limits import CPU_BLOCK, GPU_BLOCK
from ccm_torch.execution.manifest import CurveRecord

CPU_BLOCK_BYTES = 2**29


@dataclass(frozen=True)
class Block:
    fingerprint: str
    trials: range


def choose_block_size(bytes_per_trial: int, gpu_bytes: int | None) -> int:
    """From the problem and the device alone, so that workers and shards change no result."""
    budget, largest = (gpu_bytes // 2, GPU_BLOCK) if gpu_bytes else (CPU_BLOCK_BYTES, CPU_BLOCK)
    return max(1, min(largest, budget // bytes_per_trial))


def whole_groups(size: int, group: int) -> int:
    return max(group, size - size % group)


def split(trials: range, size: int, group: int) -> list[range]:
    """Cut at the multiples of about `size`, and never inside a `group`, such as a cell's users."""
    size = whole_groups(size, group)
    starts = range(trials.start - trials.start % size, trials.stop, size)
    return [range(max(start, trials.start), min(start + size, trials.stop)) for start in starts]


def missing_blocks(
    records: Sequence[CurveRecord],
    finished: Mapping[str, Sequence[range]],
    size: int,
    shard: tuple[int, int] = (0, 1),
) -> list[Block]:
    """What a shard still has to compute."""
    wanted: dict[str, CurveRecord] = {}
    for record in records:
        wanted[record.fingerprint] = max(
            record, wanted.get(record.fingerprint, record), key=lambda one: one.trials
        )
    blocks = []
    for place, (fingerprint, record) in enumerate(wanted.items()):
        length = whole_groups(size, record.group)
        first = place * math.ceil(record.trials / length)
        for gap in gaps(finished.get(fingerprint, ()), record.trials):
            for part in split(gap, size, record.group):
                if (first + part.start // length) % shard[1] == shard[0]:
                    blocks.append(Block(fingerprint, part))
    # All curves advance together, so a partial result compares them on the same channels.
    return sorted(blocks, key=lambda block: block.trials.start // size)


def gaps(covered: Sequence[range], trials: int) -> Iterator[range]:
    reached = 0
    for part in [*sorted(covered, key=lambda part: part.start), range(trials, trials)]:
        if reached < min(part.start, trials):
            yield range(reached, min(part.start, trials))
        reached = max(reached, part.stop)
