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
from ccm_torch.files.containers.nested import PARTS, Leaf, leaves
from ccm_torch.files.containers.text import check_file, check_unpacked_size

Array = NDArray[Any]
ARRAY_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".nc", ".nc4", ".pt", ".pth")
MAT_5_BYTES = 2**31 - 2**16  # per variable


@dataclass(frozen=True)
class ArrayFile:
    """Variables by name, with their axes in the order that their author saw."""

    path: Path
    variables: dict[str, Array]
    writer: str  # "matlab", "octave" or ""
    stacked: frozenset[str] = frozenset()  # cells, lists and struct arrays, along the first axis
    uneven: tuple[str, ...] = ()  # those whose members differ in shape
    trial_names: tuple[str, ...] = ()  # the text in a variable 'trial'

    @property
    def from_matlab(self) -> bool:
        return bool(self.writer)

    def named(self, name: str) -> Array:
        if name not in self.variables and self.writer == "octave":
            name = name.replace("/value", "")  # its path inside the HDF5 file
        if name not in self.variables:
            raise InputError(f"{self.path}: {unknown_name('variable', name, self.variables)}")
        return self.variables[name]

    def find(self, name: str) -> Array | None:
        """In any letter case, also inside a struct."""
        matches = [key for key in self.variables if key.lower().rpartition("/")[2] == name]
        if len(matches) > 1:
            raise InputError(f"{self.path}: {' and '.join(matches)} could each be '{name}'")
        return self.variables[matches[0]] if matches else None

    def listing(self) -> str:
        shapes = [f"{name} {array.shape}" for name, array in self.variables.items()]
        shapes += [
            f"{name}, whose members differ in shape and so are no trials" for name in self.uneven
        ]
        return ", ".join(shapes[:10]) or "no numeric array"


def read_arrays(path: Path, gaps: bool = False) -> ArrayFile:
    """Real and imaginary parts that were stored apart are joined under their common name.

    With `gaps` a collection's empty members are NaN, and else they make it uneven.
    """
    check_file(path, MAX_FILE_BYTES)
    suffix = path.suffix.lower()
    if suffix not in ARRAY_SUFFIXES:
        raise InputError(f"{path}: cannot read '{suffix}' files, only {', '.join(ARRAY_SUFFIXES)}")
    try:
        _refuse_other_formats(path)
        content, writer = _read(path, suffix)
        found = [Leaf(x.name, None) if x.gaps and not gaps else x for x in leaves("", content)]
    except InputError:
        raise
    except Exception as error:  # each library has its own zoo of errors for a damaged file
        cause = str(error).splitlines()[0] if str(error) else type(error).__name__
        raise InputError(f"{path} is truncated, damaged or not a {suffix} file: {cause}") from error
    variables = _join_parts({leaf.name: leaf.array for leaf in found if leaf.array is not None})
    plain = _join_parts(
        {leaf.name: leaf.array for leaf in found if leaf.array is not None and not leaf.stacked}
    )
    uneven = tuple(leaf.name for leaf in found if leaf.array is None)
    text, stacked = content.get("trial"), frozenset(variables.keys() - plain.keys())
    names = text.ravel().tolist() if isinstance(text, np.ndarray) and text.dtype.kind == "U" else []
    return ArrayFile(path, variables, writer, stacked, uneven, tuple(map(str.strip, names)))


def _refuse_other_formats(path: Path) -> None:
    with path.open("rb") as stream:
        start = stream.read(64)
    if start.startswith((b"# Created by Octave", b"# name:", b"Octave-1-")):
        raise InputError(f"{path} is in Octave's own format; save it with: save -v7 FILE.mat H")
    if start.startswith(b"CDF"):
        raise InputError(f"{path} is classic netCDF; convert it with: nccopy -k nc4 OLD NEW")


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    """As .mat, in version 7.3 if too large for version 5, or, for any other suffix, .npz."""
    is_mat = path.suffix.lower() == ".mat"
    if is_mat and any(np.asarray(array).nbytes > MAT_5_BYTES for array in arrays.values()):
        import hdf5storage

        with atomic_write(path) as stream:
            hdf5storage.savemat(
                stream.name,
                dict(arrays),
                False,
                store_python_metadata=False,
                truncate_existing=True,
            )
        return
    with atomic_write(path) as stream:
        if is_mat:
            import scipy.io

            scipy.io.savemat(stream, arrays)
        else:
            np.savez(stream, allow_pickle=False, **arrays)


def _read(path: Path, suffix: str) -> tuple[dict[str, Any], str]:
    """The content by name, and its writer where that has conventions of its own."""
    if suffix == ".npy":
        with path.open("rb") as stream:
            return dict(_numpy_entry(path, path.stem, stream)), ""
    if suffix == ".npz":
        check_unpacked_size(path, MAX_FILE_BYTES)
        found: dict[str, Array] = {}
        with zipfile.ZipFile(path) as archive:
            for name in archive.namelist():
                with archive.open(name) as member:
                    found.update(_numpy_entry(path, name.removesuffix(".npy"), member))
        return found, ""
    if suffix in (".pt", ".pth"):
        from ccm_torch.files.containers.torch_archive import read_torch_archive

        content = read_torch_archive(path)
        return content if isinstance(content, dict) else {path.stem: content}, ""
    import h5py

    from ccm_torch.files.containers.hdf5 import read_hdf5

    return read_hdf5(path) if suffix != ".mat" or h5py.is_hdf5(path) else (_read_v5(path), "matlab")


def _numpy_entry(path: Path, name: str, stream: IO[bytes]) -> Iterator[tuple[str, Array]]:
    version = np.lib.format.read_magic(stream)
    old, new = np.lib.format.read_array_header_1_0, np.lib.format.read_array_header_2_0
    shape, _, dtype = (old if version == (1, 0) else new)(stream)
    check_limit(f"bytes of '{name}' in {path}", math.prod(shape) * dtype.itemsize, MAX_FILE_BYTES)
    if dtype.hasobject and path.suffix.lower() == ".npy":
        raise InputError(f"{path} holds pickled objects, which are never loaded; save an array")
    if not dtype.hasobject:
        stream.seek(0)
        yield name, np.lib.format.read_array(stream, allow_pickle=False)


def _read_v5(path: Path) -> dict[str, Any]:
    import scipy.io

    entries = sum(math.prod(shape) for _, shape, _ in scipy.io.whosmat(path))
    check_limit(f"unpacked bytes in {path}", 8 * entries, MAX_FILE_BYTES)
    return {name: value for name, value in scipy.io.loadmat(path).items() if name[:2] != "__"}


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
    for real, imaginary in PARTS:
        if match := re.fullmatch(rf"(.*?)([_./]?){real}", name, re.IGNORECASE):
            yield match[1], match[1] + match[2] + imaginary
        if match := re.fullmatch(rf"{real}([_./]?)(.+)", name, re.IGNORECASE):
            yield match[2], imaginary + match[1] + match[2]
