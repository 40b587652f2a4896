"""HDF5 files, also as netCDF-4, MATLAB (-v7.3) and Octave (-hdf5) write them."""

import math
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ccm_torch.core.limits import MAX_FILE_BYTES, check_limit

MAX_DEPTH = 16  # links and references may form a loop
_NETCDF = {"_FillValue": np.float64(15 * 2.0**119), "scale_factor": 1, "add_offset": 0}  # defaults


def read_hdf5(path: Path) -> tuple[dict[str, Any], str]:
    """The content as dictionaries, lists and arrays, and who wrote it: matlab, octave or no one."""
    items: list[Any] = []
    with h5py.File(path, "r") as file:
        file.visititems(lambda _, item: items.append(item))
        marks = {mark for item in items for mark in item.attrs}
        matlab = "MATLAB_class" in marks or path.suffix.lower() == ".mat"
        octave = "OCTAVE_NEW_FORMAT" in marks or any(map(_is_octave_variable, items))
        writer = "octave" if octave else "matlab" if matlab else ""
        return _Reader(file, path, bool(writer)).content(file, 0), writer


def _is_octave_variable(item: Any) -> bool:
    if not (isinstance(item, h5py.Group) and set(item) == {"type", "value"}):
        return False
    return isinstance(item["type"], h5py.Dataset) and item["type"].dtype.kind in "SO"


class _Reader:
    def __init__(self, file: Any, path: Path, reversed_axes: bool) -> None:
        self.file, self.path, self.reversed_axes, self.size = file, path, reversed_axes, 0
        self.netcdf = path.suffix.lower() in (".nc", ".nc4")

    def content(self, item: Any, depth: int) -> Any:
        check_limit(f"levels in {self.path}", depth, MAX_DEPTH)
        self.size += 1024
        check_limit(f"unpacked bytes in {self.path}", self.size, MAX_FILE_BYTES)
        if isinstance(item, h5py.Dataset):
            return self._dataset(item, depth)
        if not isinstance(item, h5py.Group):
            return None
        if _is_octave_variable(item):
            return self.content(item["value"], depth + 1)
        names = [
            name
            for name in item
            if name[0] != "#" and isinstance(item.get(name, getlink=True), h5py.HardLink)
        ]
        members = {name: self.content(item[name], depth + 1) for name in names}
        cells = [name for name in names if name[0] == "_" and name[1:].isdigit()]
        if cells and set(names) == {*cells, "dims"}:  # Octave's cell
            return [members[name] for name in sorted(cells, key=lambda name: int(name[1:]))]
        return members

    def _dataset(self, item: Any, depth: int) -> Any:
        if item.shape is None or item.attrs.get("MATLAB_class") == b"char":
            return None
        if item.attrs.get("MATLAB_empty"):  # it holds the shape
            return None
        if "but not a netCDF variable" in str(item.attrs.get("NAME")):
            return None
        self.size += math.prod(item.shape) * item.dtype.itemsize
        check_limit(f"unpacked bytes in {self.path}", self.size, MAX_FILE_BYTES)
        if h5py.check_ref_dtype(item.dtype) is h5py.Reference:  # MATLAB's cell or struct array
            return [self.content(self.file[one], depth + 1) for one in np.ravel(item[()])]
        if item.dtype.hasobject:
            return None
        array = np.asarray(item[()])
        if array.dtype.kind in "iuf" and self.netcdf:
            fill, scale, offset = (np.ravel(item.attrs.get(*one))[0] for one in _NETCDF.items())
            array = np.where(array == fill, np.nan, array * float(scale) + float(offset))
        # Both store their axes reversed. Left so, a covariance would turn into its conjugate.
        return array.T if self.reversed_axes else array
