"""Records of tensors whose first axis is the trial, and a loop in which each stops by itself."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self, TypeVar

import torch
from torch import Tensor


def per_trial(values: Tensor, like: Tensor) -> Tensor:
    """Append axes to `values` so that it broadcasts over `like`."""
    missing = like.ndim - values.ndim
    return values.view(*values.shape, *[1] * missing) if missing else values


def choose(mask: Tensor, chosen: Tensor, otherwise: Tensor | float) -> Tensor:
    """`torch.where` with a mask over the leading axes."""
    return torch.where(per_trial(mask, chosen), chosen, otherwise)


def all_finite(values: Tensor) -> Tensor:
    """Per trial, whether no entry is NaN or infinite."""
    total = values.flatten(1).sum(1)
    return total - total == 0  # `isfinite` takes some twenty operations


@dataclass(frozen=True)
class Batch:
    """Tensor and `Batch` fields are per trial; any other field is shared by all trials."""

    def _map(self, function: Callable[..., Tensor], *others: Self) -> Self:
        fields = {}
        for name, value in vars(self).items():
            peers = [getattr(other, name) for other in others]
            if isinstance(value, Batch):
                value = value._map(function, *peers)
            elif isinstance(value, Tensor):
                value = function(value, *peers)
            fields[name] = value
        return type(self)(**fields)

    def clone(self) -> Self:
        return self._map(torch.clone)

    def at(self, *index: slice | int) -> Self:
        """A view."""
        return self._map(lambda value: value[index])

    def on(self, device: torch.device) -> Self:
        return self._map(lambda value: value.to(device))

    def take(self, trials: Tensor) -> Self:
        return self._map(lambda value: value.index_select(0, trials))

    def put(self, trials: Tensor, part: Self) -> Self:
        """A copy in which `trials` are replaced by `part`."""
        return self._map(lambda value, new: value.index_copy(0, trials, new), part)

    def where(self, mask: Tensor, otherwise: Self) -> Self:
        return self._map(lambda value, other: choose(mask, value, other), otherwise)

    def to(self, dtype: torch.dtype) -> Self:
        """At the precision of the complex `dtype`."""

        def convert(value: Tensor) -> Tensor:
            if value.is_floating_point():
                return value.to(dtype.to_real())
            return value.to(dtype) if value.is_complex() else value

        return self._map(convert)


Data = TypeVar("Data", bound=Batch)
State = TypeVar("State", bound=Batch)


def on_running(work: Callable[[Data, State], State], data: Data, state: State) -> State:
    """`work` on just the trials whose `state.running` is True. One wait for the device."""
    running: Tensor = vars(state)["running"]
    kept = running.nonzero()[:, 0]
    if len(kept) == len(running):
        return work(data, state)
    return state.put(kept, work(data.take(kept), state.take(kept))) if len(kept) else state


def iterate(
    step: Callable[[Data, State, int], State],
    data: Data,
    state: State,
    limit: int,
    unwatched: int = 0,
) -> State:
    """Apply `step`, at most `limit` times, to the trials whose `state.running` is True.

    Finished trials leave the batch, which takes one wait for the device per step. The first
    `unwatched` steps go without, and are taken by all trials.
    """

    def onwards(data: Data, state: State, done: int) -> State:
        if done == limit:
            return state

        def work(data: Data, state: State) -> State:
            return onwards(data, step(data, state, done), done + 1)

        return work(data, state) if done < unwatched else on_running(work, data, state)

    return onwards(data, state, 0)
