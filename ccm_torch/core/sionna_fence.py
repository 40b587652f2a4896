"""Sionna has global state, which must neither leak out nor be read."""

import importlib
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any
from unittest.mock import patch

import torch

from ccm_torch.core.devices import usable_gpus
from ccm_torch.core.imports import IN_WORKER, hurried


@cache
def _sionna() -> Any:
    """Sionna marks some receivers for torch's compiler, and loading that doubles its import.

    The channel models use none of them, so in a worker those marks are left off.
    """
    with hurried(), ExitStack() as patches:
        if IN_WORKER in os.environ:
            patches.enter_context(patch("torch.compile", _unmarked))
            patches.enter_context(patch("torch.compiler.disable", _unmarked))
        return importlib.import_module("sionna.phy")


def _unmarked(function: Any = None, **options: Any) -> Any:
    return function or _unmarked


@contextmanager
def fenced(seed: int, precision: str = "single") -> Iterator[None]:
    """Importing or seeding Sionna reseeds torch's global generators."""
    with torch.random.fork_rng(devices=range(usable_gpus())):
        config = _sionna().config
        # Sionna offers no public way to put its generators back where they were.
        saved = dict(vars(config))
        try:
            config.device, config.precision, config.seed = "cpu", precision, seed
            yield
        finally:
            vars(config).update(saved)
