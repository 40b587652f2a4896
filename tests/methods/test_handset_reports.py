from dataclasses import replace

import numpy as np
import pytest
import torch

from ccm_torch import BaseStation, InputError, Status, first_pilots
from ccm_torch.core.linalg import polar_factor, squared_norm
from ccm_torch.nr.feedback import Feedback
from ccm_torch.nr.handset import Handset
from ccm_torch.nr.panel import port_layout
from ccm_torch.nr.sectors import best_sector
from tests.margins import assert_mean
from tests.support import CPU, HALF, few_paths, halved, precision, rayleigh, start, study


def handset(snr_db, max_rank=1, mode=1, ports=8):
    return Handset(
        port_layout(ports),
        CPU,
        max_rank=max_rank,
        mode=mode,
        snr=10 ** (snr_db / 10),
        table=2,
        offset_db=1.0,
    )


@pytest.mark.parametrize("method", ["posterior", "tracker"])
def test_the_power_is_steered_off_the_top_of_the_table_and_never_over_the_first(method):
    channel, user, indices = few_paths(12, rows=2), handset(45, mode=2), []
    first = best_sector(channel, first_pilots())
    station = BaseStation(method, first, ue_antennas=2, cqi_table=2, codebook_mode=2, chains=6)
    for _ in range(18):
        assert (squared_norm(station.pilot) <= 8 + 1e-9).all()
        pmi, cqi, ri = user.report((channel @ station.pilot)[:, None])
        estimate = station.update(pmi, cqi, ri=ri)
        indices.append(cqi)
    assert (indices[0] == 15).all()
    assert_mean(torch.stack(indices[4:], 1) == 15, typically=0, below=0.05)
    assert_mean(precision(channel, estimate), typically=0.97, above=0.87)


@pytest.mark.quality
def test_backing_off_for_rank_1_does_not_drown_the_pilot_in_the_noise_floor():
    handsets = {"cqi_table": 2, "max_rank": 2, "data_snr_db": 30, "snr_db": 20}
    found = study(few_paths(12, rows=2), methods="posterior", rounds=14, **handsets)["posterior"]
    reached, bound = (found[name][:, -1] for name in ("beam_precision", "precision_bound"))
    assert_mean(reached, typically=0.88, above=0.75)
    assert_mean(reached >= bound, typically=0.94, above=0.59)


def test_index_0_is_a_report():
    results = study(few_paths(16), methods="posterior", cqi_table=1, data_snr_db=-30, rounds=12)
    assert (results["posterior"]["status"][:, :-1] == Status.SOLVED).all()
    assert_mean(results["posterior"]["beam_precision"][:, -1], typically=0.97, above=0.85)


def test_an_open_end_pulls_a_gain_only_from_its_wrong_side():
    loop, _ = start("posterior", few_paths(1), cqi_table=2)
    for index in (0, 8, 15):
        loop.step(Feedback.of([5], [index], [True], None))
    record = loop.estimator.record
    loop.estimator.record = replace(record, jitter=0 * record.jitter)
    evidence = loop.estimator._evidence()
    for offsets, misfits in (([-1, 0, 1], [0, 0, 0]), ([1, 0, -1], [1, 0, -1])):
        found = evidence.misfit(evidence.expected + torch.tensor(offsets))[0]
        assert found[0].flatten().tolist() == pytest.approx(misfits, abs=0.01)


def test_a_log_of_rank_2_reports_gives_the_beam_or_is_skipped_and_counted(ccm):
    # Orthogonal rows, as a UE whose antennas happen to see the same reports rank 1.
    rows = polar_factor(halved(few_paths(40, rows=2)).mH).mH
    channel = rows * torch.tensor([1.0, 0.45])[:, None]
    pilots = (
        best_sector(channel, first_pilots("4x2", 4))[:, None]
        + 0.3 * rayleigh(800, 16, 4).view(40, 20, 16, 4) * 8
    )
    pilots = polar_factor(pilots.flatten(0, 1))
    pmi, cqi, ri = handset(33, 2, ports=4).report(
        (channel.repeat_interleave(20, 0) @ pilots)[:, None]
    )
    arrays = {"pmi": pmi, "cqi_index": cqi, "ri": ri}
    np.savez(
        "log.npz",
        Q=pilots.view(40, 20, 16, 4),
        **{name: x.view(40, 20) for name, x in arrays.items()},
    )
    command = ["estimate", "log.npz", "--cqi-table", 2, "--ue-antennas", 2, "--out", "c.npz"]
    assert_mean(ri.view(40, 20) == 2, typically=1, above=0.9)
    assert ccm(*command)[0] == 0
    gains = squared_norm(channel @ torch.from_numpy(np.load("c.npz")["beam"])[..., None])
    reached = gains / torch.linalg.matrix_norm(channel, 2).square()
    assert_mean(reached, typically=0.86, above=0.74)
    assert_mean(reached > 0.8, typically=0.82, above=0.5)  # the median, as a few trials lie far off
    short = {name: x.view(40, 20)[:, :3] for name, x in arrays.items()}
    np.savez("log.npz", Q=pilots.view(40, 20, 16, 4)[:, :3], **short)
    unusable = ((short["ri"] == 2) | (short["cqi_index"] == 15)).sum()
    assert f"{unusable} of 120 reports were skipped" in ccm(*command, "--method", "cqi-only")[2]


@pytest.mark.filterwarnings("ignore:.*skipped")
@pytest.mark.parametrize(
    ("method", "typically", "least"),
    [
        ("posterior", 1.03, 0.87),
        ("tracker", 1.03, 0.87),
        ("baseline", 0.91, 0.77),
        ("cutting-plane", 0.79, 0.4),
    ],
)
def test_every_method_nears_the_best_beam_of_its_sector_with_a_ue_of_rank_4(
    method, typically, least
):
    """The centre skips the reports of higher rank, which are most."""
    channel = halved(few_paths(8, rows=4)) * torch.tensor([1, 0.4, 0.3, 0.3])[:, None]
    settings = {"cqi_table": 2, "max_rank": 4, "data_snr_db": 35, "rounds": 8} | HALF
    results = study(channel, methods=method, **settings)[method]
    inside, whole = channel @ best_sector(channel, first_pilots("4x2", 4)), channel
    best = (torch.linalg.matrix_norm(inside, 2) / torch.linalg.matrix_norm(whole, 2)).square()
    assert not (results["status"] == Status.FAILED).any()
    assert_mean(results["beam_precision"][:, -1] / best.numpy(), typically=typically, above=least)


@pytest.mark.parametrize("method", ["posterior", "tracker"])
@pytest.mark.parametrize("own_rank", [1, 2])
@pytest.mark.usefixtures("short_chains")
def test_a_neighbours_rank_changes_no_digit_of_an_estimate(method, own_rank):
    def estimate(neighbours_rank):
        pilot = first_pilots(ports=4)[3]
        station = BaseStation(method, pilot, users=2, ue_antennas=4, cqi_table=2)
        for pmi, cqi in ((3, 9), (11, 7), (6, 10)):
            found = station.update([pmi, 2], [cqi, 8], ri=[own_rank, neighbours_rank])
        return found.covariance[0]

    alone, *others = map(estimate, (1, 2, 3, 4))
    assert all(torch.equal(other, alone) for other in others)


@pytest.mark.parametrize(
    ("report", "cause"),
    [
        ((512, 3, 2), "from 0 to 511"),
        ((0, 3, 5), "ranks above 4"),
        ((0, 16, 1), "index from 0 to 15"),
        ((0, 3, 0), "from 1 to 4"),
    ],
)
def test_a_station_refuses_an_index_outside_its_table(report, cause):
    station = BaseStation("baseline", first_pilots()[3], cqi_table=2)
    with pytest.raises(InputError, match=cause):
        station.update(*report[:2], ri=report[2])


def test_a_station_warns_of_indices_taken_for_gains():
    with pytest.warns(UserWarning, match="cqi_table"):
        BaseStation("baseline", first_pilots()[3], users=3).update([1, 2, 3], [7, 9, 15])
