from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import torch

from ccm_torch import BaseStation, InputError, first_pilots, run_study, type1_codebook
from ccm_torch.methods.precoding import cell_precoder
from ccm_torch.studies import curves
from tests.margins import assert_mean
from tests.support import HALF, few_paths, halved, study

SNR = 10**1.5


def plain_sum_rate(channels, precoder):
    """`channels` is (users, subcarriers, UE antennas, antennas)."""
    total, power = 0, SNR / len(channels)
    for user, bands in enumerate(channels):
        for band in bands:
            own, others = band @ precoder[:, user], band @ np.delete(precoder, user, 1)
            noise = np.eye(len(band)) + power * others @ others.conj().T
            total += np.log2(1 + power * (own.conj() @ np.linalg.solve(noise, own)).real) / len(
                bands
            )
    return total


@pytest.mark.parametrize(("users", "bands", "rows"), [(4, 1, 1), (4, 20, 2), (1, 1, 2)])
def test_perfect_agrees_with_plain_numpy(users, bands, rows):
    channels = few_paths(8, bands * rows).numpy().reshape(8, bands, rows, 32) * bands**0.5
    expected = []
    for cell in channels.reshape(-1, users, bands, rows, 32):
        beams = np.stack([np.linalg.svd(own.reshape(-1, 32))[2][0].conj() for own in cell], 1)
        precoder = beams @ np.linalg.inv(beams.conj().T @ beams + users / SNR * np.eye(users))
        expected.append(plain_sum_rate(cell, precoder / np.linalg.norm(precoder, axis=0)))
    np.save("h.npy", 1e-4 * channels)
    settings = {"methods": "perfect", "cell_users": users, "data_snr_db": 15, "rounds": 1}
    results = run_study(channels="h.npy", axes="trial,subcarrier,ue,antenna", **settings)
    np.testing.assert_allclose(results.trials["perfect"]["sum_rate"][::users, 0], expected)
    assert results.summary[0]["sum_rate"] == pytest.approx(np.mean(expected))


def test_on_a_known_beam_leakage_and_zero_forcing_agree():
    rates = [
        study(few_paths(8), methods="perfect", cell_users=4, rounds=1, precoder=kind)["perfect"][
            "user_rate"
        ]
        for kind in ("rzf", "slnr")
    ]
    np.testing.assert_allclose(*rates, rtol=1e-8)


def test_leakage_beams_solve_their_eigenproblem_whatever_each_users_scale():
    channel = few_paths(3, rows=2)
    shapes = (channel.mH @ channel).numpy()
    scaled = torch.from_numpy(shapes * np.array([1, 1e3, 1e-4])[:, None, None])
    (found,) = cell_precoder("slnr", channel[:, 0], scaled, 3, SNR).numpy()
    for user, own in enumerate(shapes):
        best = scipy.linalg.eigh(own, shapes.sum(0) - own + 3 / SNR * np.eye(32))[1][:, -1]
        assert abs(best.conj() @ found[:, user]) == pytest.approx(np.linalg.norm(best))


@pytest.mark.quality
def test_a_designed_shared_pilot_beats_a_random_one():
    np.save("h.npy", halved(few_paths(128)).numpy())
    sweep = {"shared_design": ["joint", "random"]}
    settings = {"methods": "posterior", "cell_users": 4, "shared_pilots": True, "rounds": 8}
    results = run_study(channels="h.npy", sweep=sweep, workers=1, **HALF, **settings)
    joint, random = (curve["sum_rate"][::4, 2:] for curve in results.trials.values())
    assert_mean(joint - random, typically=1.04, above=0.2)
    joint, random = (curve["beam_precision"][:, 2:] for curve in results.trials.values())
    assert_mean((joint - random).reshape(32, -1), typically=0.03, above=0)


@pytest.mark.parametrize(("shared", "ports"), [(True, 4), (False, 16)])
def test_a_shared_pilot_counts_once(shared, ports):
    settings = {"methods": "baseline", "cell_users": 4, "shared_pilots": shared, "rounds": 2}
    results = run_study(channels="rayleigh", trials=4, workers=1, **HALF, **settings)
    assert results.summary[1]["pilot_ports"] == 2 * ports


def test_blocks_and_their_halves_keep_cells_whole(monkeypatch):
    blocks, simulate = [], curves.simulate

    def small_device(scenario, trials, device):
        if len(trials) > 6:
            raise torch.OutOfMemoryError
        blocks.append(trials)
        return simulate(scenario, trials, device)

    monkeypatch.setattr(curves, "simulate", small_device)
    study(few_paths(12), methods="baseline", cell_users=3, block_size=10, rounds=1)
    assert blocks == [range(3), range(3, 9), range(9, 12)]


def test_a_failed_trial_costs_its_own_rate_alone(monkeypatch):
    Path("spoilt_cell.py").write_text(
        "from ccm_torch.methods.baseline import BeamAverage\n"
        "class Spoilt(BeamAverage):\n"
        "    def update(self, report):\n"
        "        self.total[1] = float('nan')\n"
        "        return super().update(report)\n"
    )
    monkeypatch.syspath_prepend(".")
    with pytest.warns(UserWarning, match="1 trials .* failed"):
        (results,) = study(
            few_paths(4), methods="spoilt_cell:Spoilt", cell_users=4, rounds=2
        ).values()
    assert (results["user_rate"][:, -1] > 0).tolist() == [True, False, True, True]


def test_a_station_serves_a_cell_with_one_pilot_and_goes_on_after_loading():
    channel, codebook = few_paths(4, seed=2).numpy(), type1_codebook(2, 2).numpy()
    station = BaseStation(
        "posterior", first_pilots()[3].numpy(), cell_users=4, shared_pilots=True, ue_antennas=1
    )
    with pytest.raises(InputError, match="before the first"):
        station.precoder()
    for done in range(18):
        assert (station.pilot == station.pilot[0]).all()
        gains = np.abs(channel[:, 0] @ station.pilot[0] @ codebook) ** 2
        station.update(gains.argmax(1), gains.max(1), received=np.arange(4) != done)
    beam, covariance = map(torch.from_numpy, (station.estimate.beam, station.estimate.covariance))
    assert_mean(abs(channel @ beam.numpy()[..., None]) ** 2, typically=0.99, above=0.5)
    for kind in ("rzf", "slnr"):
        (expected,) = cell_precoder(kind, beam, covariance, 4, SNR).numpy()
        np.testing.assert_allclose(station.precoder(15, kind), expected)
    station.save("cell.npz")
    np.testing.assert_array_equal(BaseStation.load("cell.npz").pilot, station.pilot)
