"""Channel files in the layouts of real tools."""

from pathlib import Path

import h5py
import hdf5storage
import numpy as np
import pytest
import scipy.io
import torch

from ccm_torch import InputError
from ccm_torch.files.channels.reader import read_channel_file
from ccm_torch.nr.panel import Panel
from tests.support import few_paths, rayleigh, study, walking

H = few_paths(5, rows=2).numpy()
PATHS = rayleigh(2, 32, 7).numpy()  # (UE antennas, antennas, paths)
DELAYS = np.linspace(0, 1e-6, 7)


def read(name, panel="8x2", **options):
    return read_channel_file(Path(name), Panel.parse(panel), **options)


def assert_same(file, channels):
    found, expected = (x.conj().mT @ x for x in (file.factors[:, 0], channels))
    scaled = [x / np.einsum("tii->t", x)[:, None, None] for x in (found, expected)]
    np.testing.assert_allclose(*scaled, atol=1e-6)


def cells(members):
    cell = np.empty((1, len(members)), object)
    for place, member in enumerate(members):
        cell[0, place] = member
    return cell


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("cell.mat", lambda name: scipy.io.savemat(name, {"H": cells(H)})),
        ("cell73.mat", lambda name: hdf5storage.savemat(name, {"H": cells(H)})),
        (
            "structs.mat",
            lambda name: scipy.io.savemat(
                name, {"ue": np.array([(h, 1) for h in H], [("H", "O"), ("id", "O")])}
            ),
        ),
        ("list.pt", lambda name: torch.save([torch.tensor(h) for h in H], name)),
        (
            "old.pt",
            lambda name: torch.save(torch.tensor(H), name, _use_new_zipfile_serialization=False),
        ),
    ],
)
def test_collections_of_equal_shapes_are_trials(name, save):
    save(name)
    assert_same(read(name), H)


def test_a_cell_of_unequal_shapes_is_named():
    scipy.io.savemat("a.mat", {"H": cells([H[0], H[1, :1]])})
    with pytest.raises(InputError, match="differ in shape"):
        read("a.mat")


def test_octaves_hdf5_covariance_is_not_conjugated():
    stored = np.moveaxis(H.conj().mT @ H, 0, -1).T
    with h5py.File("a.h5", "w") as file:
        file["R/type"] = np.bytes_("complex matrix")
        file["R/value"] = np.rec.fromarrays([stored.real, stored.imag], names="real,imag")
        file["R"].attrs["OCTAVE_NEW_FORMAT"] = 1
    assert_same(read("a.h5"), H)
    assert_same(read("a.h5", variable="R/value", axes="trial,antenna,antenna"), H)


@pytest.mark.parametrize("bandwidth", [0, 10e6])
@pytest.mark.parametrize("tool", ["quadriga", "sionna"])
def test_paths_with_their_delays_become_a_frequency_response(tool, bandwidth):
    if tool == "quadriga":
        scipy.io.savemat("a.mat", {"coeff": PATHS, "delay": DELAYS})
    else:
        np.savez("a.npz", a=PATHS.reshape(1, 1, 2, 1, 32, 7, 1), tau=DELAYS.reshape(1, 1, 1, 7))
    offsets = (np.arange(48) - 23.5) / 48 * bandwidth
    bands = np.einsum("uap,pf->fua", PATHS, np.exp(-2j * np.pi * np.outer(DELAYS, offsets)))
    assert_same(
        read("a.mat" if tool == "quadriga" else "a.npz", bandwidth_hz=bandwidth),
        bands.reshape(1, -1, 32),
    )


def test_the_axes_take_the_words_of_other_tools():
    np.save("a.npy", np.stack([PATHS] * 3, -1)[None, ..., None])
    file = read("a.npy", axes="batch,rx,tx,path,time,symbol")
    assert file.factors.shape == (1, 3, 2, 32)
    assert_same(file, PATHS.sum(2)[None])


LINE = np.exp(1j * np.pi * np.linspace(-0.8, 0.8, 24)[:, None, None] * np.arange(32))


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (rayleigh(24, 28, 32).numpy().reshape(24, 14, 2, 32), "(subcarrier, symbol, rx, tx)"),
        (walking(1, 30)[0].numpy(), "nearly alike"),
        (np.stack([H[:, 0].real, H[:, 0].imag], -1), "'part'"),
        (LINE, "single polarisation"),
    ],
)
def test_an_array_that_may_be_something_else_is_warned_of(array, cause):
    np.save("a.npy", array)
    assert any(cause in warning for warning in read("a.npy").warnings)


@pytest.mark.parametrize(
    ("array", "panel", "cause"),
    [
        (rayleigh(12, 16, 16).numpy(), "8x1", "if these are channels.*--axes"),
        (np.ones((3, 2048)), "8x2", "reshape"),
    ],
)
def test_a_refusal_names_the_likely_cause(array, panel, cause):
    np.save("a.npy", array)
    with pytest.raises(InputError, match=cause):
        read("a.npy", panel)


def test_octaves_text_format_is_named():
    Path("a.mat").write_text("# Created by Octave 9.2.0\n# name: H\n# type: complex matrix\n")
    with pytest.raises(InputError, match="save -v7"):
        read("a.mat")


def test_a_blocked_user_is_skipped_with_its_history_and_counted():
    np.save("history.npy", H.conj().mT @ H)
    with pytest.warns(UserWarning, match="1 of 5 trials are all zero"):
        results = study(
            H * (np.arange(5) != 1)[:, None, None],
            methods="uplink",
            history="history.npy",
            rounds=1,
        )
    np.testing.assert_allclose(results["uplink"]["beam_precision"], np.ones((4, 1)))
