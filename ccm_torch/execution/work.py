"""Computing one block of any kind of work, in pieces if it does not fit the device."""

import time
import traceback
from typing import Protocol

import numpy as np
import torch

from ccm_torch.core.devices import describe_device, is_out_of_memory, single_thread
from ccm_torch.core.errors import InputError, RunError
from ccm_torch.execution.blocks import whole_groups
from ccm_torch.files.containers.arrays import Array


class Work(Protocol):
    """What is computed for a range of trials. It travels to a worker by pickling."""

    @property
    def label(self) -> str: ...

    @property
    def group(self) -> int:
        """So many consecutive trials are computed together."""

    def loaded(self, trials: range) -> "Work":
        """With its part on the CPU done, so that a GPU need not wait for it."""

    def compute(self, trials: range, device: torch.device) -> dict[str, Array]:
        """Arrays with the trials on their first axis."""


def compute_block(work: Work, trials: range, device: torch.device) -> dict[str, Array]:
    """The block's results, with the time it took and the device that did it."""
    started = time.perf_counter()
    try:
        with single_thread():
            results = _in_pieces(work, trials, device)
    except (InputError, RunError):
        raise
    except Exception as error:
        origin = traceback.extract_tb(error.__traceback__)[-1]
        raise RunError(
            f"{work.label} failed in trials {trials.start} to {trials.stop - 1}: "
            f"{type(error).__name__}: {error} ({origin.filename}, line {origin.lineno})"
        ) from error
    seconds = time.perf_counter() - started
    return results | {"seconds": np.array(seconds), "device": np.array(describe_device(device))}


def _in_pieces(work: Work, trials: range, device: torch.device) -> dict[str, Array]:
    try:
        return work.compute(trials, device)
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
    # Out here the exception no longer holds on to the failed attempt's tensors.
    if len(trials) == work.group:
        raise RunError(f"one trial of {work.label} does not fit in the memory of {device}")
    torch.cuda.empty_cache()
    middle = whole_groups(len(trials) // 2, work.group)
    halves = [_in_pieces(work, half, device) for half in (trials[:middle], trials[middle:])]
    return {name: np.concatenate([half[name] for half in halves]) for name in halves[0]}
