from dataclasses import dataclass

import pytest
import torch

from ccm_torch.core.batch import Batch, iterate


@dataclass(frozen=True)
class Count(Batch):
    value: torch.Tensor
    running: torch.Tensor


@pytest.mark.parametrize(("unwatched", "first_sizes"), [(0, [3, 3, 2, 1, 1]), (3, [4, 4, 4, 1, 1])])
def test_each_trial_stops_by_itself_and_none_runs_past_the_limit(unwatched, first_sizes):
    sizes = []

    def step(stride, state, done):
        assert done == len(sizes)
        sizes.append(len(state.value))
        value = (state.value - stride.value).clamp_min(0)
        return Count(value, value > 0)

    strides, values = torch.tensor([1, 2, 0, 1]), torch.tensor([3, 4, 5, 0])
    done = iterate(step, Count(strides, strides > 0), Count(values, values > 0), 10, unwatched)
    assert done.value.tolist() == [0, 0, 5, 0]
    assert len(sizes) == 10 and sizes[:5] == first_sizes
