"""Shorter imports in our own workers, where they take longer than a small study."""

import gc
import os
from collections.abc import Iterator
from contextlib import contextmanager

IN_WORKER = "CCM_WORKER"  # set in a worker's environment


@contextmanager
def hurried() -> Iterator[None]:
    """Modules make no garbage, yet the collector would walk through them again and again."""
    if IN_WORKER not in os.environ:
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
