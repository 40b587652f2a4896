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


def choose(mask: Tensor, chosen: Tensor, otherwise: Tensor) -> Tensor:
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


def iterate(
    step: Callable[[Data, State, int], State],
    data: Data,
    state: State,
    limit: int,
    unwatched: int = 0,
    done: int = 0,
) -> State:
    """Apply `step`, at most `limit` times, to the trials whose `state.running` is True.

    Finished trials leave the batch, which takes one wait for the device per step. The first
    `unwatched` steps go without.
    """
    for count in range(done, limit):
        if not 0 < count <= unwatched:
            running: Tensor = vars(state)["running"]
            kept = running.nonzero()[:, 0]
            if not len(kept):
                break
            if len(kept) < len(running):
                part = data.take(kept)
                first = step(part, state.take(kept), count)
                return state.put(kept, iterate(step, part, first, limit, unwatched, count + 1))
        state = step(data, state, count)
    return state
