"""Users' NumPy arrays, tensors and lists, checked before they change any state."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ccm_torch.core.errors import InputError
from ccm_torch.core.limits import MAX_TRIALS, check_limit
from ccm_torch.core.options import Option
from ccm_torch.files.channels.history import given_history
from ccm_torch.files.containers.arrays import Array
from ccm_torch.methods.history import converted
from ccm_torch.methods.protocols import Context
from ccm_torch.methods.settings import MethodSettings
from ccm_torch.nr.cqi import TOP_INDEX
from ccm_torch.nr.feedback import Feedback
from ccm_torch.nr.panel import MAX_RANK, panel_for
from ccm_torch.nr.type1 import pmi_ranges

_CARRIER_RATIO = Option(float, "", optional=False, low=0.1, high=10)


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
    tensor = torch.from_numpy(stack.astype(np.complex128, order="C")).to(device)
    return tensor.expand(users or -1, -1, -1).contiguous()


def first_pilots(
    value: Any, users: int | None, settings: MethodSettings, device: torch.device
) -> Tensor:
    pilots = matrices("first_pilot", value, users, device)
    _refuse(~pilots.flatten(1).any(1).numpy(force=True), "first_pilot is all zero")
    settings.check_cells(*pilots.shape[:2])
    if settings.shared_pilots:
        cells = pilots.unflatten(0, (-1, settings.cell_users or 1))
        if not (cells == cells[:, :1]).all():
            raise InputError("with shared_pilots, the users of a cell need the same first_pilot")
    return pilots


def history(
    value: Any, carrier_ratio: Any, pilots: Tensor, settings: MethodSettings
) -> tuple[Tensor | None, tuple[str, ...]]:
    """At the downlink's carrier, with its warnings."""
    if value is None:
        return None, ()
    ratio = _CARRIER_RATIO.convert("history_carrier_ratio", carrier_ratio)
    panel = panel_for(pilots.shape[1], settings.panel)
    found = given_history(
        matrices("historical_covariance", value, len(pilots), pilots.device), panel
    )
    return converted(found.covariance, panel, ratio), found.warnings


def reports(pmi: Any, cqi: Any, received: Any, ri: Any, context: Context) -> Feedback:
    """On the CPU. None stands for a missing report."""
    users, settings = len(context.first_pilot), context.settings
    pmi, no_pmi = _per_user("pmi", pmi, users)
    cqi, no_cqi = _per_user("cqi", cqi, users)
    arrived = (
        np.ones(users, bool) if received is None else _per_user("received", received, users)[0]
    )
    _refuse(~np.isin(arrived, (0, 1)), "received must be True or False")
    arrived = (arrived == 1) & ~(no_pmi & no_cqi)
    _refuse(arrived & (no_pmi | no_cqi), "a report needs both its PMI and its CQI")
    ranks = np.ones(users) if ri is None else np.where(arrived, _per_user("ri", ri, users)[0], 1)
    highest = min(settings.max_rank or MAX_RANK, context.ports.size)
    _refuse(ranks > MAX_RANK, f"ranks above {MAX_RANK} are not supported")
    _refuse(~np.isin(ranks, range(1, highest + 1)), f"ri must be a rank from 1 to {highest}")
    counts = np.array(
        [
            math.prod(pmi_ranges(context.ports, int(r), settings.codebook_mode))
            for r in range(1, highest + 1)
        ]
    )
    counts = counts[ranks.astype(int) - 1]
    if (bad := arrived & ~((pmi >= 0) & (pmi < counts) & (np.floor(pmi) == pmi))).any():
        _refuse(
            bad,
            f"the PMI is out of range: it must be a whole number from 0 to {counts[bad][0] - 1}",
        )
    if settings.cqi_table:
        _refuse(
            arrived & ~np.isin(cqi, range(TOP_INDEX + 1)),
            f"the CQI must be an index from 0 to {TOP_INDEX}",
        )
    else:
        _refuse(
            arrived & ~(np.isfinite(cqi) & (cqi > 0)),
            "the CQI must be linear, finite and above 0; mark a missing report with `received`, "
            "and set cqi_table for indices",
        )
    return Feedback.of(np.where(arrived, pmi, 0), np.where(arrived, cqi, 1.0), arrived, ranks)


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
