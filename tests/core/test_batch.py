from dataclasses import dataclass

import pytest
import torch

from ccm_torch.core.batch import Batch, iterate


@dataclass(frozen=True)
class Count(Batch):
    value: torch.Tensor


@pytest.mark.parametrize("shrink_at", [1.0, 0.5])
def test_each_trial_stops_by_itself_and_none_runs_past_the_limit(shrink_at):
    sizes = []

    def step(stride, state):
        sizes.append(len(state.value))
        return Count(state.value - stride.value * (state.value > 0))

    strides, state = Count(torch.tensor([1, 2, 0, 1])), Count(torch.tensor([3, 4, 5, 0]))
    done = iterate(step, strides, state, lambda state: state.value > 0, 10, shrink_at)
    assert done.value.tolist() == [0, 0, 5, 0]
    assert len(sizes) == 10 and sizes[-1] == 1
