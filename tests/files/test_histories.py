"""Histories in the layouts of channels, and from the product's own output."""

from pathlib import Path

import numpy as np
import pytest
import torch

from ccm_torch.core.linalg import unit_trace
from ccm_torch.files.channels.history import read_history
from ccm_torch.methods.settings import HistorySettings
from ccm_torch.nr.panel import Panel
from tests.support import few_paths, record, study, walking

TRACKS = walking(8, 12)[:, :, 0]
PAST = unit_trace(TRACKS.mH @ TRACKS)


def read(name, trials=8, names=(), **settings):
    return read_history(HistorySettings(history=name, **settings), Panel(8, 2), trials, names=names)


def test_its_snapshots_are_averaged_under_the_flags_that_the_refusal_gives(refused):
    tracks = TRACKS * (torch.arange(12) > 0)[:, None]
    np.savez("past.npz", up=tracks.mT, other=tracks.mT)
    np.savez("log.npz", **record("baseline", few_paths(8), 2))
    command = ("estimate", "log.npz", "--history", "past.npz", "--out", "c.npz")
    assert "choose with --history-variable" in refused(*command)
    assert "'round' in --history-axes" in refused(*command, "--history-variable", "up")
    found = read("past.npz", history_variable="up", history_axes="trial,antenna,round").covariance
    torch.testing.assert_close(unit_trace(found), unit_trace(tracks.mH @ tracks))


@pytest.mark.parametrize("out", ["c.npz", "c.mat"])
def test_an_estimate_is_a_history_and_meets_users_by_name(ccm, out):
    log = record("baseline", few_paths(2), 1)
    np.save("Q.npy", log["Q"])
    rows = [f"{name},{log['pmi'][k, 0]},{log['cqi'][k, 0]}" for k, name in enumerate(["4e21", "b"])]
    Path("log.csv").write_text("\n".join(["rnti,pmi,cqi", *rows]))
    assert (
        ccm("estimate", "log.csv", "--pilots", "Q.npy", "--method", "baseline", "--out", out)[0]
        == 0
    )
    in_order, named = read(out, 2).covariance, read(out, 3, ("b", "new", "4e21"))
    assert torch.equal(named.covariance[[2, 0]], in_order) and not named.covariance[1].any()
    assert "does not name new" in named.warnings[-2]


@pytest.mark.parametrize("conjugated", [False, True])
def test_a_conjugated_history_is_named_for_a_log_and_for_channels(ccm, recwarn, conjugated):
    np.save("past.npy", PAST.numpy().conj() if conjugated else PAST.numpy())
    np.savez("log.npz", **record("baseline", TRACKS[:, :1], 3))
    said = "".join(
        ccm("estimate", "log.npz", "--history", "past.npy", "--rounds", 2, "--out", "c.npz")[1:]
    )
    assert ("conjugate fits the reports" in said) == conjugated and "read past.npy" in said
    study(TRACKS[:, :1], methods="uplink", history="past.npy", rounds=1)
    assert any("conjugate fits the channels" in str(one.message) for one in recwarn) == conjugated
