"""A method's state as named tensors, so that a station is saved and loaded without a replay.

A class hands its state over by listing, as `STATE`, the attributes that change from round to round.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ccm_torch.core.batch import Batch


def hands_over_state(method_part: object) -> bool:
    """A subclass may hold more than its parent lists, so it must list its own."""
    return "STATE" in vars(type(method_part))


def export_state(owner: Any, prefix: str = "") -> Iterator[tuple[str, Tensor]]:
    for name in _names(owner):
        value, path = getattr(owner, name), prefix + name
        if isinstance(value, Tensor | int):
            yield path, torch.as_tensor(value)
        elif value is not None:
            yield from export_state(value, f"{path}.")


def import_state(owner: Any, state: Mapping[str, Tensor], prefix: str = "") -> Any:
    """`owner`, freshly built, with the exported state. A misfit is a KeyError or ValueError."""
    values: dict[str, Any] = {}
    for name in _names(owner):
        fresh, path = getattr(owner, name), prefix + name
        if fresh is None:
            values[name] = state.get(path)
        elif isinstance(fresh, int):
            values[name] = type(fresh)(state[path])
        elif isinstance(fresh, Tensor):
            values[name] = saved = state[path]
            if (saved.dtype, saved.ndim, saved.shape[:1]) != (
                fresh.dtype,
                fresh.ndim,
                fresh.shape[:1],
            ):
                raise ValueError(f"'{path}' does not fit its settings")
        else:
            values[name] = import_state(fresh, state, f"{path}.")
    if isinstance(owner, Batch):
        return replace(owner, **values)
    vars(owner).update(values)
    return owner


def _names(owner: Any) -> list[str]:
    if isinstance(owner, Batch):
        return [name for name, value in vars(owner).items() if isinstance(value, Tensor | int)]
    return list(owner.STATE)
