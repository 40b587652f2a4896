"""The numeric variables of a .npy, .npz, .mat, HDF5 or .pt file. Nothing is ever unpickled."""

import math
import re
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ccm_torch.core.errors import InputError, unknown_name
from ccm_torch.core.limits import MAX_FILE_BYTES, check_limit
from ccm_torch.files.atomic import atomic_write
from ccm_torch.files.text import check_file, check_unpacked_size

Array = NDArray[Any]
ARRAY_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".pt", ".pth")
_PARTS = (("real", "imag"), ("re", "im"), ("r", "i"))


@dataclass(frozen=True)
class ArrayFile:
    """Variables by name, with their axes in the order that their author saw."""

    path: Path
    variables: dict[str, Array]
    from_matlab: bool

    def named(self, name: str) -> Array:
        if name not in self.variables:
            raise InputError(f"{self.path}: {unknown_name('variable', name, self.variables)}")
        return self.variables[name]

    def listing(self) -> str:
        shapes = [f"{name} {array.shape}" for name, array in self.variables.items()]
        return ", ".join(shapes[:10]) or "no numeric array"


def read_arrays(path: Path) -> ArrayFile:
    """Real and imaginary parts that were stored apart are joined under their common name."""
    check_file(path, MAX_FILE_BYTES)
    suffix = path.suffix.lower()
    if suffix not in ARRAY_SUFFIXES:
        raise InputError(f"{path}: cannot read '{suffix}' files, only {', '.join(ARRAY_SUFFIXES)}")
    try:
        found, from_matlab = _read(path, suffix)
    except InputError:
        raise
    except Exception as error:  # each library has its own zoo of errors for a damaged file
        cause = str(error).splitlines()[0] if str(error) else type(error).__name__
        raise InputError(f"{path} is truncated, damaged or not a {suffix} file: {cause}") from error
    return ArrayFile(path, _join_parts(found), from_matlab)


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    """As .mat or, for any other suffix, .npz."""
    with atomic_write(path) as stream:
        if path.suffix.lower() == ".mat":
            import scipy.io

            scipy.io.savemat(stream, arrays)
        else:
            np.savez(stream, allow_pickle=False, **arrays)


def _read(path: Path, suffix: str) -> tuple[dict[str, Array], bool]:
    if suffix == ".npy":
        with path.open("rb") as stream:
            return dict(_numpy_entry(path, path.stem, stream)), False
    if suffix == ".npz":
        check_unpacked_size(path, MAX_FILE_BYTES)
        found: dict[str, Array] = {}
        with zipfile.ZipFile(path) as archive:
            for name in archive.namelist():
                with archive.open(name) as member:
                    found.update(_numpy_entry(path, name.removesuffix(".npy"), member))
        return found, False
    if suffix in (".pt", ".pth"):
        from ccm_torch.files.torch_archive import read_torch_archive

        return dict(_numeric_leaves(path.stem, read_torch_archive(path), top=True)), False
    import h5py

    return _read_hdf5(path) if suffix != ".mat" or h5py.is_hdf5(path) else (_read_v5(path), True)


def _numpy_entry(path: Path, name: str, stream: IO[bytes]) -> Iterator[tuple[str, Array]]:
    version = np.lib.format.read_magic(stream)
    old, new = np.lib.format.read_array_header_1_0, np.lib.format.read_array_header_2_0
    shape, _, dtype = (old if version == (1, 0) else new)(stream)
    check_limit(f"bytes of '{name}' in {path}", math.prod(shape) * dtype.itemsize, MAX_FILE_BYTES)
    if dtype.hasobject and path.suffix.lower() == ".npy":
        raise InputError(f"{path} holds pickled objects, which are never loaded; save an array")
    if not dtype.hasobject:
        stream.seek(0)
        yield from _numeric_leaves(name, np.lib.format.read_array(stream, allow_pickle=False))


def _read_v5(path: Path) -> dict[str, Array]:
    import scipy.io

    entries = sum(math.prod(shape) for _, shape, _ in scipy.io.whosmat(path))
    check_limit(f"unpacked bytes in {path}", 8 * entries, MAX_FILE_BYTES)
    content = {name: value for name, value in scipy.io.loadmat(path).items() if name[:2] != "__"}
    return dict(_numeric_leaves("", content, top=True))


def _read_hdf5(path: Path) -> tuple[dict[str, Array], bool]:
    import h5py

    datasets = {}

    def collect(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.shape is not None and name[0] != "#":
            datasets[name] = item

    with h5py.File(path, "r") as file:
        file.visititems(collect)
        size = sum(math.prod(item.shape) * item.dtype.itemsize for item in datasets.values())
        check_limit(f"unpacked bytes in {path}", size, MAX_FILE_BYTES)
        matlab = path.suffix.lower() == ".mat"
        matlab |= any("MATLAB_class" in item.attrs for item in datasets.values())
        # MATLAB stores its axes reversed. Left so, a covariance would turn into its conjugate.
        arrays = {
            name: np.asarray(item[()]).T if matlab else np.asarray(item[()])
            for name, item in datasets.items()
            if not item.dtype.hasobject and item.attrs.get("MATLAB_class") != b"char"
        }
    return dict(_numeric_leaves("", arrays, top=True)), matlab


def _numeric_leaves(name: str, value: Any, top: bool = False) -> Iterator[tuple[str, Array]]:
    """Arrays, looking inside dictionaries and MATLAB structs."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _numeric_leaves(str(key) if top else f"{name}/{key}", item)
    elif isinstance(value, np.ndarray):
        fields = value.dtype.names
        if value.dtype.kind in "biufc":
            yield name, value
        elif fields in _PARTS and not value.dtype.hasobject:
            assert fields is not None
            yield name, value[fields[0]] + 1j * value[fields[1]]
        elif fields and value.size == 1:
            yield from _numeric_leaves(name, {key: value[key].flat[0] for key in fields})


def _join_parts(found: dict[str, Array]) -> dict[str, Array]:
    joined = dict(found)
    by_lower_name = {name.lower(): name for name in found}
    for name, array in found.items():
        for stem, partner in _imaginary_names(name):
            other = by_lower_name.get(partner.lower(), "")
            if other in joined and name in joined and found[other].shape == array.shape:
                del joined[name], joined[other]
                joined[stem if stem and stem not in joined else f"{name}+{other}"] = (
                    array + 1j * found[other]
                )
    return joined


def _imaginary_names(name: str) -> Iterator[tuple[str, str]]:
    """If `name` may be a real part: the variable's own name, and that of its imaginary part."""
    for real, imaginary in _PARTS:
        if match := re.fullmatch(rf"(.*?)([_./]?){real}", name, re.IGNORECASE):
            yield match[1], match[1] + match[2] + imaginary
        if match := re.fullmatch(rf"{real}([_./]?)(.+)", name, re.IGNORECASE):
            yield match[2], imaginary + match[1] + match[2]
