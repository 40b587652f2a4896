from dataclasses import replace

import pytest
import torch

from ccm_torch.channels.sources import FileSource, ModelSource, _chunk
from ccm_torch.files.channel_file import order_warning
from ccm_torch.nr.panel import Panel
from tests.support import rayleigh

UMA = ModelSource("uma", 0, Panel(8, 2), 2, 1.275e9, 0.8, 0.0)


@pytest.mark.parametrize("model", ["uma", "rayleigh"])
def test_a_trials_channel_depends_on_the_seed_and_its_number_alone(model):
    source, state = replace(UMA, model=model), torch.get_rng_state()
    whole = source.draw(range(30))
    assert torch.equal(torch.get_rng_state(), state)
    _chunk.cache_clear()
    assert torch.equal(source.draw(range(23, 28)), whole[23:28])
    assert not torch.equal(replace(source, seed=1).draw(range(2)), whole[:2])
    assert not torch.equal(source.history(range(2)), whole[:2])


@pytest.mark.parametrize("model", ["uma", "umi", "rma", "cdl-a", "cdl-e"])
def test_each_model_gives_finite_channels_in_our_antenna_order(model):
    channels = replace(UMA, model=model).draw(range(25))
    assert channels.shape == (25, 2, 32) and channels.isfinite().all()
    assert order_warning(channels.numpy(), Panel(8, 2), "vhp") == []


def test_a_wideband_covariance_is_not_low_rank():
    values = torch.linalg.svdvals(replace(UMA, bandwidth_hz=10e6).draw(range(25))).square()
    assert (values[:, 2:].sum(1) / values.sum(1)).mean() > 0.1


def test_a_workers_part_of_a_file_has_the_same_trials_and_history():
    source = FileSource(rayleigh(5, 1, 4))
    part = source.only(range(3, 5))
    assert torch.equal(part.draw(range(3, 5)), source.factors[3:])
    assert torch.equal(part.history(range(3, 5)), source.factors[[4, 0]])
