from dataclasses import dataclass

import pytest
import torch

from ccm_torch.core.batch import Batch, iterate
from ccm_torch.diagnostics.launches import count_launches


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


def test_only_a_watched_step_waits_for_the_device_and_only_once():
    state = Count(torch.ones(2), torch.ones(2) > 0)
    waits, _ = count_launches(lambda: iterate(lambda _, same, done: same, state, state, 7, 4))
    assert waits == 3
