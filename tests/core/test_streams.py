import torch

from ccm_torch.core.streams import Streams
from tests.support import CPU


def test_a_trial_gets_the_same_numbers_in_any_batch():
    whole, part = (Streams(3, "x", trials, CPU) for trials in (range(10), range(4, 7)))
    for _ in range(2):
        assert torch.equal(whole.uniform(5)[4:7], part.uniform(5))


def test_seeds_and_purposes_are_independent():
    keys = [(7, "a"), (7 + 2**32, "a"), (7, "b")]
    draws = torch.cat([Streams(*key, range(2), CPU).uniform(40_000) for key in keys])
    assert (torch.corrcoef(draws) - torch.eye(6)).abs().max() < 0.03  # 6 standard errors


def test_normal_draws_are_circular_with_unit_variance():
    draws = Streams(0, "x", range(4), CPU).normal(150_000)  # each limit is 7 standard errors away
    assert abs(draws.abs().square().mean() - 1) < 0.01
    assert abs(draws.abs().pow(4).mean() - 2) < 0.04
    assert abs(draws.mean()) < 0.01 and abs(draws.square().mean()) < 0.01
