"""Users' NumPy arrays, tensors and lists, checked before they change any state."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ccm_torch.core.errors import InputError
from ccm_torch.core.limits import MAX_POWER_DECADES, MAX_TRIALS, check_limit
from ccm_torch.core.linalg import hermitian, squared_norm
from ccm_torch.core.options import Option
from ccm_torch.files.channels.history import History, absences
from ccm_torch.files.channels.review import SAMPLE, layout_warnings
from ccm_torch.files.containers.arrays import Array
from ccm_torch.methods.history import converted, proper_spectrum
from ccm_torch.methods.protocols import Context
from ccm_torch.methods.settings import MethodSettings
from ccm_torch.nr.cqi import TOP_INDEX
from ccm_torch.nr.feedback import UNREAD, Feedback
from ccm_torch.nr.panel import MAX_RANK, Panel, panel_for
from ccm_torch.nr.subbands import DIFFERENT_I1, differ_in_i1, invalid_subband_cqi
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
    settings.check_cells(*pilots.shape[:2])
    return _sendable("first_pilot", pilots, settings)


def sent_pilots(value: Any, context: Context) -> Tensor:
    like = context.first_pilot
    pilots = matrices("sent", value, len(like), like.device)
    if pilots.shape != like.shape:
        raise InputError(
            f"sent must have {like.shape[1]} antennas and {like.shape[2]} ports, as the pilot has, "
            f"not the shape {tuple(pilots.shape[1:])}"
        )
    pilots = _sendable("sent", pilots, context.settings)
    decades = (squared_norm(pilots) / squared_norm(like)).log10().abs().numpy(force=True)
    _refuse(
        decades > MAX_POWER_DECADES,
        f"the power of sent is over {10 * MAX_POWER_DECADES} dB from the first pilot's",
    )
    return pilots


def _sendable(name: str, pilots: Tensor, settings: MethodSettings) -> Tensor:
    _refuse(~pilots.flatten(1).any(1).numpy(force=True), f"{name} is all zero")
    if settings.shared_pilots:
        cells = pilots.unflatten(0, (-1, settings.cell_users or 1))
        if not (cells == cells[:, :1]).all():
            raise InputError(f"with shared_pilots, the users of a cell need the same {name}")
    return pilots


def history(
    value: Any, carrier_ratio: Any, pilots: Tensor, settings: MethodSettings
) -> tuple[Tensor | None, tuple[str, ...]]:
    """At the downlink's carrier, with its warnings."""
    if value is None:
        return None, ()
    ratio = _CARRIER_RATIO.convert("history_carrier_ratio", carrier_ratio)
    panel = panel_for(pilots.shape[1], settings.panel)
    found = _given_history(
        matrices("historical_covariance", value, len(pilots), pilots.device), panel
    )
    return converted(found.covariance, panel, ratio), found.warnings


def reports(
    pmi: Any, cqi: Any, received: Any, ri: Any, context: Context, subbands: int | None = None
) -> Feedback:
    """On the CPU. None stands for a missing report. `subbands` have a PMI each, and no CQI yet."""
    users, settings = len(context.first_pilot), context.settings
    try:
        pmi, repeated = _repeated_for_higher_ranks(pmi, ri, users, subbands)
        pmi, no_pmi = _per_user("pmi", pmi, users, subbands)
    except InputError as error:
        wideband = settings.reported_subbands and not subbands
        raise InputError(
            f"{error}" + "; this method takes wideband reports" * bool(wideband)
        ) from None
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
    counts, pmi = counts[ranks.astype(int) - 1], pmi.reshape(users, -1)
    valid = (pmi >= 0) & (pmi < counts[:, None]) & (np.floor(pmi) == pmi)
    if (bad := arrived & ~valid.all(1)).any():
        _refuse(
            bad,
            f"the PMI is out of range: it must be a whole number from 0 to {counts[bad][0] - 1}",
        )
    mixed = differ_in_i1(pmi, ranks.astype(int), context.ports, settings.codebook_mode)
    _refuse(arrived & (ranks == 1) & mixed, DIFFERENT_I1)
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
    pmi, cqi = np.where(arrived[:, None], pmi, 0), np.where(arrived, cqi, 1.0)
    each = np.where((arrived & (mixed | repeated))[:, None], UNREAD, pmi) if subbands else None
    return Feedback.of(pmi[:, 0], cqi, arrived, ranks, each)


def with_subband_cqi(feedback: Feedback, value: Any, settings: MethodSettings) -> Feedback:
    """None or NaN stands for no CQI, of a user or of one subband."""
    assert feedback.subband_pmi is not None
    users, subbands = feedback.subband_pmi.shape
    if isinstance(value, list | tuple):
        value = [*map(_gaps_as_nan, value)] if len(value) == users else _gaps_as_nan(value)
    cqi, absent = _per_user("subband_cqi", value, users, subbands)
    given = feedback.received.numpy() & ~absent
    invalid, problem = invalid_subband_cqi(cqi, bool(settings.cqi_table))
    _refuse(given & invalid.any(1), problem)
    return replace(feedback, subband_cqi=torch.tensor(np.where(given[:, None], cqi, np.nan)))


def _repeated_for_higher_ranks(
    pmi: Any, ri: Any, users: int, subbands: int | None
) -> tuple[Any, Array]:
    """One PMI may stand for all subbands of such a report, which is then skipped. Also where."""
    rows = [pmi] if users == 1 else pmi
    if subbands in (None, 1) or not isinstance(rows, list | tuple) or len(rows) != users:
        return pmi, np.zeros(users, bool)
    repeated = (_per_user("ri", ri, users)[0] > 1) & np.array([*map(np.isscalar, rows)])
    rows = [[x] * (subbands or 1) if one else x for x, one in zip(rows, repeated, strict=True)]
    return rows[0] if users == 1 else rows, repeated


def _gaps_as_nan(row: Any) -> Any:
    return [np.nan if x is None else x for x in row] if isinstance(row, list | tuple) else row


def _per_user(
    name: str, value: Any, users: int, subbands: int | None = None
) -> tuple[Array, Array]:
    shape = (users, subbands) if subbands else (users,)
    if value is None:
        return np.zeros(shape), np.ones(users, bool)
    absent = np.zeros(users, bool)
    if isinstance(value, list | tuple) and (len(value) == users or not subbands):
        absent = np.array([item is None for item in value])
        value = [
            np.zeros(shape[1:]).squeeze() if item is None else as_array(name, item).squeeze()
            for item in value
        ]
    array = as_array(name, value)
    if array.squeeze().shape != np.empty(shape).squeeze().shape or np.iscomplexobj(array):
        raise InputError(
            f"{name} must be one real number for each of {users} users"
            + f" and {subbands} subbands" * bool(subbands)
            + f", not {array.dtype} of shape {array.shape}"
        )
    return array.reshape(shape).astype(float), absent


def _refuse(bad: Array | np.bool, problem: str) -> None:
    if bad.any():
        raise InputError(f"user {bad.argmax()}: {problem}" if bad.size > 1 else problem)


def _given_history(covariance: Tensor, panel: Panel) -> History:
    """From an array, with the warnings that a file would get."""
    if covariance.shape[1:] != (panel.size, panel.size):
        raise InputError(f"historical_covariance must be {panel.size} × {panel.size}")
    warnings = [*absences(covariance)]
    if (squared_norm(covariance - covariance.mH) > 1e-6 * squared_norm(covariance)).any():
        warnings.append("historical_covariance is not Hermitian, as HᴴH would be")
    sample = hermitian(covariance[:SAMPLE].cpu()).flatten(1)
    sample = sample[sample.any(1)].view(torch.float64).unique(dim=0).view(covariance.dtype)
    if len(sample):
        values, vectors = proper_spectrum(sample.view(-1, panel.size, panel.size))
        warnings += layout_warnings((values.sqrt()[..., None] * vectors.mH).numpy(), panel, "vhp")
    return History(covariance, tuple(warnings))
