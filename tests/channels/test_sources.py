from dataclasses import replace

import pytest
import torch

from ccm_torch.channels.chunks import _chunk
from ccm_torch.channels.sources import FileSource, ModelSource
from ccm_torch.channels.tr38901 import Drop, Link
from ccm_torch.files.channels.review import order_warning
from ccm_torch.nr.panel import Panel
from tests.support import rayleigh

UMA = Link("uma", Panel(8, 2), 2, 1.275e9, 0.8, 0.0)


def draw(source, trials):
    return next(source.snapshots(trials, 1)).factors


@pytest.mark.parametrize("model", ["uma", "rayleigh"])
def test_a_trials_channel_depends_on_the_seed_and_its_number_alone(model):
    source, state = ModelSource(replace(UMA, model=model), 0), torch.get_rng_state()
    whole = draw(source, range(30))
    assert torch.equal(torch.get_rng_state(), state)
    _chunk.cache_clear()
    assert torch.equal(draw(source, range(23, 28)), whole[23:28])
    assert not torch.equal(draw(replace(source, seed=1), range(2)), whole[:2])
    assert not torch.equal(source.neighbours(range(2)), whole[:2])


@pytest.mark.parametrize("model", ["uma", "umi", "rma", "cdl-a", "cdl-e"])
def test_each_model_gives_channels_in_our_antenna_order_that_move_on_from_there(model):
    source = ModelSource(replace(UMA, model=model), 0)
    channels = draw(source, range(25))
    assert channels.shape == (25, 2, 32) and channels.isfinite().all()
    assert order_warning(channels.numpy(), Panel(8, 2), "vhp") == []
    track = torch.stack(
        [one.factors for one in replace(source, period_s=0.01).snapshots(range(25), 6)]
    )
    torch.testing.assert_close(track[0], channels, atol=1e-5, rtol=0)
    steps = track.diff(dim=0).flatten(1).norm(dim=1) / channels.norm()
    assert 0.02 < steps.min() < steps.max() < 1.15 * steps.min() < 0.3  # 0.21 radians at the most


def test_a_moving_rayleigh_channel_correlates_as_clarkes():
    source = ModelSource(
        replace(UMA, model="rayleigh", carrier_hz=2.14e9, speed_mps=3 / 3.6), 0, 0.005
    )
    track = torch.stack([one.factors.flatten() for one in source.snapshots(range(50), 21)])
    correlation = (track @ track[0].conj()).real / track[0].norm() ** 2
    assert (correlation - torch.special.bessel_j0(0.187 * torch.arange(21))).abs().max() < 0.05


def test_a_wideband_covariance_is_not_low_rank():
    channels = draw(ModelSource(replace(UMA, bandwidth_hz=10e6), 0), range(25))
    values = torch.linalg.svdvals(channels).square()
    assert (values[:, 2:].sum(1) / values.sum(1)).mean() > 0.1


def test_a_workers_part_of_a_file_has_the_same_trials():
    source = FileSource(rayleigh(5, 1, 4)[:, None])
    part = source.only(range(3, 5))
    assert torch.equal(draw(part, range(3, 5)), source.factors[3:, 0])
    assert part.factors.untyped_storage().nbytes() == source.factors[3:].nbytes


@pytest.mark.parametrize("model", ["uma", "cdl-c"])
def test_users_cross_the_ground_at_the_given_speed(model):
    velocities = Drop(replace(UMA, model=model), 25, 0)._given[1].velocities[:, 0]
    torch.testing.assert_close(velocities[:, :2].norm(dim=1), torch.full((25,), UMA.speed_mps))
    assert (velocities[:, 2] == 0).all() and velocities[:, :2].mean(0).norm() < 0.4 * UMA.speed_mps
