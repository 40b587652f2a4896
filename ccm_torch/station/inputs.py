"""Users' NumPy arrays, tensors and lists, checked before they change any state."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ccm_torch.core.errors import InputError
from ccm_torch.core.limits import MAX_TRIALS, check_limit
from ccm_torch.files.arrays import Array


def as_array(name: str, value: Any) -> Array:
    try:
        array = np.asarray(value.numpy(force=True) if isinstance(value, Tensor) else value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from None
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} must hold numbers, not {array.dtype}")
    return array


def matrices(name: str, value: Any, users: int | None, device: torch.device) -> Tensor:
    """One matrix for all `users`, or one each, as complex128 (users, rows, columns)."""
    array = as_array(name, value)
    if array.ndim not in (2, 3) or not array.size:
        raise InputError(f"{name} must be a matrix or a stack of them, not of shape {array.shape}")
    if array.ndim == 3 and users not in (None, len(array)):
        raise InputError(f"{name} holds {len(array)} matrices for {users} users")
    stack = array.reshape(-1, *array.shape[-2:])
    check_limit("users", users or len(stack), MAX_TRIALS)
    _refuse(~np.isfinite(stack).all((1, 2)), f"{name} holds NaN or infinity")
    _refuse(~stack.any((1, 2)), f"{name} is all zero")
    tensor = torch.from_numpy(stack.astype(np.complex128, order="C")).to(device)
    return tensor.expand(users or -1, -1, -1).contiguous()


def reports(pmi: Any, cqi: Any, received: Any, users: int, codewords: int) -> list[Array]:
    """PMI, CQI and whether each arrived, each (users,). None stands for a missing report."""
    pmi, no_pmi = _per_user("pmi", pmi, users)
    cqi, no_cqi = _per_user("cqi", cqi, users)
    arrived = (
        np.ones(users, bool) if received is None else _per_user("received", received, users)[0]
    )
    _refuse(~np.isin(arrived, (0, 1)), "received must be True or False")
    arrived = (arrived == 1) & ~(no_pmi & no_cqi)
    _refuse(arrived & (no_pmi | no_cqi), "a report needs both its PMI and its CQI")
    _refuse(
        arrived & ~np.isin(pmi, np.arange(codewords)),
        f"the PMI is out of range: it must be a whole number from 0 to {codewords - 1}",
    )
    _refuse(
        arrived & ~(np.isfinite(cqi) & (cqi > 0)),
        "the CQI must be linear, finite and above 0; mark a missing report with `received`",
    )
    return [np.where(arrived, pmi, 0).astype(np.int64), np.where(arrived, cqi, 1.0), arrived]


def _per_user(name: str, value: Any, users: int) -> tuple[Array, Array]:
    if value is None:
        return np.zeros(users), np.ones(users, bool)
    absent = np.zeros(users, bool)
    if isinstance(value, list | tuple):
        absent = np.array([item is None for item in value])
        value = [0 if item is None else as_array(name, item) for item in value]
    array = as_array(name, value)
    if array.size != users or array.squeeze().ndim > 1 or np.iscomplexobj(array):
        raise InputError(
            f"{name} must be one real number for each of {users} users, "
            f"not {array.dtype} of shape {array.shape}"
        )
    return array.reshape(users).astype(float), absent


def _refuse(bad: Array | np.bool, problem: str) -> None:
    if bad.any():
        raise InputError(f"user {bad.argmax()}: {problem}" if bad.size > 1 else problem)
