"""Channel files in the layouts of real tools."""

import re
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


CELLS = few_paths(12).numpy().reshape(3, 4, 32)
RATES = {"methods": "perfect", "rounds": 1, "cell_users": 4}


def test_cells_are_never_mixed_or_shifted():
    expected = study(CELLS, "drop,user,antenna", **RATES)["perfect"]["user_rate"]
    turned = CELLS.transpose(1, 2, 0)
    np.testing.assert_allclose(
        study(turned, "user,antenna,cell", **RATES)["perfect"]["user_rate"], expected
    )
    with pytest.warns(UserWarning, match="may mix drops"):
        study(turned[:3], "user,antenna,drop", **RATES | {"cell_users": 3})
    with pytest.raises(InputError, match="has 4 users"):
        study(CELLS, "cell,user,antenna", **RATES | {"cell_users": 3})
    blocked = CELLS * (np.arange(12) != 1).reshape(3, 4, 1)
    for axes in ("cell,user,antenna", "drop,user,antenna"):
        with pytest.warns(UserWarning, match="the 3 other users of their cells"):
            np.testing.assert_allclose(
                study(blocked, axes, **RATES)["perfect"]["user_rate"], expected[4:]
            )


def test_antennas_may_lie_on_several_axes():
    np.save("a.npy", H.reshape(5, 2, 2, 8, 2).transpose(2, 0, 3, 1, 4))
    assert_same(read("a.npy", axes="antenna,trial,antenna,ue,antenna"), H)
    with pytest.raises(InputError, match="call each 'antenna'"):
        read("a.npy")
    with pytest.raises(InputError, match="not 2 × 8"):
        read("a.npy", axes="antenna,trial,antenna,ue,round")


@pytest.mark.parametrize(
    ("shape", "kind", "suggestion"),
    [
        ((6, 32, 8, 2), np.real, "trial,antenna,subcarrier,part"),
        ((4, 6, 2, 32), np.array, "trial,round,ue,antenna"),
        ((6, 40, 32), np.array, "trial,round,antenna"),
    ],
)
def test_each_suggested_reading_can_be_given(shape, kind, suggestion):
    np.save("a.npy", kind(rayleigh(1, 1, np.prod(shape)).numpy().reshape(shape)))
    with pytest.raises(InputError, match=suggestion) as refusal:
        read("a.npy")
    for axes in re.findall(r"--axes (\S+)", str(refusal.value)):
        assert f"as ({axes.replace(',', ', ')})" in read("a.npy", axes=axes).reading


def test_few_samples_snapshots_and_one_flat_channel_are_warned_of():
    np.save("a.npy", rayleigh(6, 32, 125).numpy())
    assert "--axes trial,antenna,subcarrier" in read("a.npy").warnings[0]
    np.save("a.npy", H[0, :1].T * np.ones(100))
    assert "nearly alike" in read("a.npy").warnings[-1]
    with pytest.warns(UserWarning, match="tracker follows motion"):
        study(H, None, methods="tracker", rounds=1)


def test_netcdfs_packed_numbers_and_gaps():
    with h5py.File("a.nc", "w") as file:
        file["tx"] = np.zeros(32, "f4")
        file["tx"].attrs["NAME"] = np.bytes_(
            "This is a netCDF dimension but not a netCDF variable."
        )
        for name, part in (("H_real", H.real), ("H_imag", H.imag)):
            file[name] = np.round((part - 0.25) * 1e8).astype("i4")
            file[name].attrs.update(scale_factor=[1e-8], add_offset=[0.25], _FillValue=[7])
    assert_same(read("a.nc"), H)
    with h5py.File("a.nc", "a") as file:
        file["H_real"][3, 0, 0] = 7
    with pytest.raises(InputError, match=r"trial 3 .* NaN"):
        read("a.nc")


def test_drops_beside_cells_and_a_history_in_another_order():
    expected = study(CELLS, "cell,user,antenna", **RATES)["perfect"]["user_rate"]
    found = study(CELLS.transpose(1, 2, 0)[:, :, None], "user,antenna,cell,drop", **RATES)
    np.testing.assert_allclose(found["perfect"]["user_rate"], expected)
    with pytest.warns(UserWarning, match="may mix drops"):
        study(CELLS, "drop,user,antenna", **RATES | {"cell_users": 3})
    past = {"history": "channels.npy", "history_axes": "user,antenna,drop", "methods": "uplink"}
    with pytest.warns(UserWarning, match="another order"):
        study(CELLS.transpose(1, 2, 0), "user,antenna,cell", rounds=1, **past)


def test_only_logs_and_netcdf_have_gaps():
    scipy.io.savemat("a.mat", {"H": cells([H[0], np.zeros((0, 0))])})
    with pytest.raises(InputError, match="leave out empty ones"):
        read("a.mat")
    with h5py.File("a.h5", "w") as file:
        file["H"] = H.real * (np.arange(32) > 0)
        file["H"].attrs["_FillValue"] = 0
    assert_same(read("a.h5"), H.real * (np.arange(32) > 0))
