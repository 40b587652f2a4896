from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from hypothesis import given
from hypothesis import strategies as st

from ccm_torch import InputError
from ccm_torch.files.channels.reader import read_channel_file
from ccm_torch.nr.panel import Panel
from tests.support import few_paths, rayleigh

H = few_paths(12, rows=2).numpy()
C = H.conj().mT @ H


def save_v73(name, **variables):
    """As MATLAB does: axes reversed, complex numbers as a compound type."""
    with h5py.File(name, "w", userblock_size=512) as file:
        for key, array in variables.items():
            stored = np.rec.fromarrays([array.T.real, array.T.imag], names="real,imag")
            file.create_dataset(key, data=stored).attrs["MATLAB_class"] = np.bytes_("double")


def save(name, array):
    if name == "v73.mat":
        save_v73(name, x=array)
    elif name == "parts.mat":
        scipy.io.savemat(name, {"G_re": array.real, "G_im": array.imag, "fc": 1e9, "note": "hi"})
    elif name.endswith(".mat"):
        scipy.io.savemat(name, {"setup": {"x": array}} if name == "struct.mat" else {"x": array})
    elif name.endswith(".h5"):
        with h5py.File(name, "w") as file:
            file["run/x"] = array
    elif name.endswith(".pt"):
        torch.save({"x": torch.tensor(array), "epoch": 3}, name)
    else:
        (np.save if name.endswith(".npy") else np.savez)(name, array)


def covariances(name, **options):
    factors = read_channel_file(Path(name), Panel(8, 2), **options).factors[:, 0]
    return factors.conj().mT @ factors / np.linalg.norm(factors, axis=(1, 2), keepdims=True) ** 2


@given(
    name=st.sampled_from(
        ["v5.mat", "v73.mat", "parts.mat", "struct.mat", "a.h5", "a.pt", "a.npy", "a.npz"]
    ),
    covariance=st.booleans(),
    trials_last=st.booleans(),
    singleton=st.none() | st.integers(0, 3),
    dtype=st.sampled_from([np.complex64, np.complex128]),
    exponent=st.integers(-20, 20),
)
def test_every_saved_form_gives_the_same_covariances(
    name, covariance, trials_last, singleton, dtype, exponent
):
    array = C if covariance else H
    array = np.moveaxis(array, 0, -1) if trials_last else array
    array = array if singleton is None else np.expand_dims(array, singleton)
    save(name, (array * 10.0**exponent).astype(dtype))
    np.testing.assert_allclose(covariances(name), C, atol=1e-6)


def test_a_v73_covariance_is_not_conjugated():
    save_v73("c.mat", R=np.moveaxis(C, 0, -1))
    assert np.abs(C.imag).max() > 0.01
    np.testing.assert_allclose(covariances("c.mat"), C, atol=1e-12)


def test_subcarriers_are_averaged_once_the_axes_are_named():
    wide = rayleigh(6 * 20, 2, 32).numpy().reshape(6, 20, 2, 32)
    np.save("wide.npy", wide.transpose(2, 3, 1, 0))
    with pytest.raises(InputError, match="--axes"):
        covariances("wide.npy")
    expected = (wide.conj().mT @ wide).mean(1)
    np.testing.assert_allclose(
        covariances("wide.npy", axes="ue,antenna,subcarrier,trial"), expected, atol=1e-12
    )


def test_two_fitting_variables_need_the_flag():
    np.savez("two.npz", up=H.conj(), down=H)
    with pytest.raises(InputError, match="--variable"):
        covariances("two.npz")
    np.testing.assert_allclose(covariances("two.npz", variable="down"), C, atol=1e-12)


@pytest.mark.parametrize(("order", "axes"), [("hvp", (0, 1, 2, 4, 3)), ("pvh", (0, 1, 3, 4, 2))])
def test_another_antenna_order_is_noticed_and_undone(order, axes):
    np.save("a.npy", H.reshape(12, 2, 2, 8, 2).transpose(axes).reshape(12, 2, 32))
    assert order in read_channel_file(Path("a.npy"), Panel(8, 2)).warnings[0]
    assert not read_channel_file(Path("a.npy"), Panel(8, 2), antenna_order=order).warnings
    np.testing.assert_allclose(covariances("a.npy", antenna_order=order), C, atol=1e-12)


@pytest.mark.parametrize("trials", [1, 10, 100])
def test_channels_without_structure_raise_no_warning(trials):
    np.save("a.npy", rayleigh(trials, 2, 32).numpy())
    assert not read_channel_file(Path("a.npy"), Panel(8, 2)).warnings


@pytest.mark.parametrize(
    ("array", "trial", "cause"),
    [
        (H, H[3] * np.nan, "NaN"),
        (C, np.triu(C[3]), "not Hermitian"),
        (C, C[3] - 0.1 * np.eye(32), "not positive semidefinite"),
    ],
)
def test_a_bad_trial_is_named(array, trial, cause):
    np.save("a.npy", np.concatenate([array[:3], trial[None], array[4:]]))
    with pytest.raises(InputError, match=f"trial 3 .*{cause}"):
        covariances("a.npy")


@given(st.sampled_from(["v5.mat", "v73.mat", "a.h5", "a.pt", "a.npy", "a.npz"]), st.floats(0, 0.95))
def test_a_truncated_file_is_refused(name, share):
    save(name, H)
    whole = Path(name).read_bytes()
    Path(name).write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(InputError, match=name):
        covariances(name)


class LeavesAMark:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.pt"])
def test_nothing_is_unpickled(name):
    if name == "a.pt":
        torch.save({"x": LeavesAMark()}, name)
    else:
        save(name, np.array([LeavesAMark()] * 32))
    with pytest.raises(InputError):
        covariances(name)
    assert not Path("unpickled").exists()


def test_a_huge_array_is_refused_from_its_header():
    with h5py.File("huge.h5", "w") as file:
        file.create_dataset("H", (10**9, 2, 32), np.complex128, chunks=(1, 2, 32))
    with pytest.raises(InputError, match="past the limit"):
        covariances("huge.h5")
