"""Tensors from a .pt file, through torch's loader that admits no code."""

import pickle
import zipfile
from pathlib import Path
from typing import Any

import torch

from ccm_torch.core.errors import InputError
from ccm_torch.core.limits import MAX_FILE_BYTES, check_limit
from ccm_torch.files.containers.text import check_unpacked_size


def read_torch_archive(path: Path) -> Any:
    """The file's tensors as NumPy arrays, in the dictionaries and lists that held them."""
    if zipfile.is_zipfile(path):  # torch before 1.6 wrote a plain stream
        check_unpacked_size(path, MAX_FILE_BYTES)
    try:
        return _as_numpy(torch.load(path, map_location="cpu", weights_only=True), path)
    except pickle.UnpicklingError as error:
        raise InputError(
            f"{path} holds pickled objects, which are never loaded; save plain tensors"
        ) from error


def _as_numpy(value: Any, path: Path) -> Any:
    if isinstance(value, dict):
        return {key: _as_numpy(item, path) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_numpy(item, path) for item in value]
    if not isinstance(value, torch.Tensor):
        return None
    # An expanded view is small on disk and huge once copied.
    check_limit(f"unpacked bytes in {path}", value.numel() * value.element_size(), MAX_FILE_BYTES)
    return (value.float() if value.dtype == torch.bfloat16 else value).numpy(force=True)
