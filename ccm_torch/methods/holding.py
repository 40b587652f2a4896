"""Checking what a method returns, and holding the last good estimate where it is no good."""

import torch
from torch import Tensor

from ccm_torch.core.batch import all_finite, choose, per_trial
from ccm_torch.core.errors import InputError
from ccm_torch.core.status import Status
from ccm_torch.methods.protocols import Estimate
from ccm_torch.methods.reader import Reading


def held(
    fresh: object,
    earlier: Estimate | None,
    reading: Reading,
    source: str,
    predicts: bool,
    subbands: int | None,
) -> Estimate:
    """An estimator that `predicts` has something new to say even without a report."""
    report, source = reading.report, f"{source}.update"
    if not isinstance(fresh, Estimate):
        raise InputError(f"{source} must return an Estimate, not {type(fresh).__name__}")
    trials, antennas, _ = report.pilot.shape
    blank = report.pilot.new_zeros(trials, antennas, antennas)
    fields = fresh.tensors() | {"covariance": checked(fresh.covariance, blank, source)}
    status = fields.pop("status", torch.zeros_like(report.pmi))
    finite, blanks = all_finite(fields["covariance"]), {"covariance": blank}
    if fields.pop("subband_covariance", None) is not None and subbands:
        blanks["subband_covariance"] = each = blank[:, None].expand(-1, subbands, -1, -1)
        fields["subband_covariance"] = checked(fresh.subband_covariance, each, source)
        finite = finite & all_finite(fields["subband_covariance"])
    good = finite & (report.received | predicts)
    before = blanks | (earlier.tensors() if earlier else {})
    kept = {
        name: torch.where(per_trial(good, value), value, before.get(name, torch.nan))
        for name, value in fields.items()
    }
    status = reading.marked(status.masked_fill(~(finite & report.received), Status.FAILED.value))
    estimate = Estimate(**kept, status=status, diagnostics=fresh.diagnostics)
    for name in vars(fresh).keys() & {"spectrum", "subband_spectrum"}:
        if earlier and fresh.covariance.dtype == blank.dtype:
            parts = zip(getattr(fresh, name), getattr(earlier, name), strict=True)
            vars(estimate)[name] = tuple(choose(good, new, old) for new, old in parts)
    return estimate


def checked(value: object, like: Tensor, source: str) -> Tensor:
    if not isinstance(value, Tensor) or value.shape != like.shape:
        found = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
        raise InputError(f"{source} must give a tensor of shape {tuple(like.shape)}, not {found}")
    return value.detach().to(like).resolve_conj()
