"""Records of tensors whose first axis is the trial, and a loop in which each stops by itself."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self, TypeVar

import torch
from torch import Tensor


def per_trial(values: Tensor, like: Tensor) -> Tensor:
    """Append axes to `values` so that it broadcasts over `like`."""
    return values.reshape(*values.shape, *[1] * (like.ndim - values.ndim))


def choose(mask: Tensor, chosen: Tensor, otherwise: Tensor) -> Tensor:
    """`torch.where` with a mask over the leading axes."""
    return torch.where(per_trial(mask, chosen), chosen, otherwise)


def all_finite(values: Tensor) -> Tensor:
    """Per trial, whether no entry is NaN or infinite."""
    return values.flatten(1).sum(1).isfinite()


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


Data = TypeVar("Data", bound=Batch)
State = TypeVar("State", bound=Batch)


def iterate(
    step: Callable[[Data, State], State],
    data: Data,
    state: State,
    running: Callable[[State], Tensor],
    limit: int,
    shrink_at: float = 1.0,
) -> State:
    """Apply `step` until no trial is `running`, at most `limit` times.

    Finished trials leave the batch once the running share is down to `shrink_at`. Below 1 that
    saves copies, and `step` must itself leave a finished trial as it is. One number goes to the
    host per iteration, and one more when the batch shrinks.
    """
    for done in range(limit):
        mask = running(state)
        count = int(mask.sum())
        if count == 0:
            break
        if count < len(mask) and count <= shrink_at * len(mask):
            kept = mask.nonzero()[:, 0]
            rest = iterate(
                step, data.take(kept), state.take(kept), running, limit - done, shrink_at
            )
            return state.put(kept, rest)
        state = step(data, state)
    return state
