"""Computing one block of any kind of work, in pieces if it does not fit the device."""

import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

import numpy as np
import torch

from ccm_torch.core.devices import describe_device, is_out_of_memory, single_thread
from ccm_torch.core.errors import InputError, RunError
from ccm_torch.core.spool import Part, Spool
from ccm_torch.execution.blocks import whole_groups
from ccm_torch.files.containers.arrays import Array


class Work(Protocol):
    """What is computed for a range of trials. It travels to a worker by pickling."""

    @property
    def label(self) -> str: ...

    @property
    def group(self) -> int:
        """So many consecutive trials are computed together."""

    def parts(self, trials: range) -> list[Part]:
        """What any core can draw for those trials, so that the device need not wait for it."""

    def only(self, trials: range, spool: Spool) -> "Work":
        """Cut down to what a worker needs for `trials`, with their parts taken from `spool`."""

    def compute(self, trials: range, device: torch.device) -> dict[str, Array]:
        """Arrays with the trials on their first axis."""


def draw_part(part: Part, spool: Spool) -> None:
    with _working("drawing the channels failed"):
        spool.write(part)


def compute_block(work: Work, trials: range, device: torch.device) -> dict[str, Array]:
    """The block's results, with the time it took and the device that did it."""
    started = time.perf_counter()
    with _working(f"{work.label} failed in trials {trials.start} to {trials.stop - 1}"):
        results = _in_pieces(work, trials, device)
    seconds = time.perf_counter() - started
    return results | {"seconds": np.array(seconds), "device": np.array(describe_device(device))}


@contextmanager
def _working(failure: str) -> Iterator[None]:
    try:
        with single_thread():
            yield
    except (InputError, RunError):
        raise
    except Exception as error:
        origin = traceback.extract_tb(error.__traceback__)[-1]
        raise RunError(
            f"{failure}: {type(error).__name__}: {error} ({origin.filename}, line {origin.lineno})"
        ) from error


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
