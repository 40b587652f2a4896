"""The emulated UE against its definitions, and benchmarks that are as late."""

import numpy as np
import pytest
import torch

from ccm_torch import type1_codebook
from ccm_torch.core.linalg import abs2
from tests.margins import assert_mean
from tests.support import rayleigh, study, two_delays, walking

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
MOVING = "trial,round,ue,antenna"


def test_a_report_is_of_the_filtered_gains_and_comes_late():
    track = walking(3, 8, rows=2)
    log = study(track, MOVING, methods="baseline", ue_averaging=0.7, report_delay=2, save_log=True)
    log = {name: torch.tensor(x) for name, x in log["baseline"].items()}
    gains = abs2(track[:, :7] @ log["log_Q"] @ type1_codebook(2, 2)).sum(2)
    assert log["log_cqi"][:, :2].isnan().all()
    filtered = gains[:, 0]
    for done in range(5):
        filtered = 0.7 * filtered + 0.3 * gains[:, done]
        cqi, pmi = filtered.max(1)
        torch.testing.assert_close(log["log_cqi"][:, done + 2], cqi)
        assert log["log_pmi"][:, done + 2].tolist() == pmi.tolist()


def test_jitter_has_its_spread_is_common_to_the_subbands_and_spares_the_pmi():
    settings = {"methods": "baseline", "subbands": 5, "rounds": 10, "save_log": True}
    calm, rough = (
        study(two_delays(50), "trial,subcarrier,ue,antenna", cqi_jitter_db=x, **settings)[
            "baseline"
        ]
        for x in (0, 2)
    )
    factors = rough["log_cqi"] / calm["log_cqi"]
    np.testing.assert_equal(rough["log_pmi"], calm["log_pmi"])
    np.testing.assert_allclose(
        rough["log_subband_cqi"], calm["log_subband_cqi"] * factors[..., None]
    )
    assert_mean(np.square(10 * np.log10(factors)), typically=4, above=2.7, below=5.3)


def test_jitter_moves_an_index_as_the_same_change_of_the_snr_would():
    settings = {"methods": "baseline", "rounds": 1, "save_log": True}
    channel = rayleigh(40, 1, 32)
    sinr = 100 * study(channel, cqi_jitter_db=4, **settings)["baseline"]["log_cqi"][:, 0]
    index = study(channel, cqi_jitter_db=4, cqi_table=2, **settings)["baseline"]["log_cqi_index"]
    assert (np.diff(index[sinr.argsort(), 0]) >= 0).all() and np.ptp(index) > 2


def test_the_benchmarks_are_as_late():
    track = walking(3, 7, turn=1.0)
    found = study(track, MOVING, methods="perfect,type1", report_delay=2)
    beams = torch.nn.functional.normalize(track[:, :4, 0].conj(), dim=2)
    reached = abs2((track[:, 3:, 0] * beams).sum(2)) / abs2(track[:, 3:, 0]).sum(2)
    np.testing.assert_allclose(found["perfect"]["beam_precision"][:, 2:], reached, atol=1e-9)
    assert not any(own["beam_precision"][:, :2].any() for own in found.values())
