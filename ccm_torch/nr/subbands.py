"""How a band falls into subbands, and the UE that reports on each."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ccm_torch.core.linalg import abs2
from ccm_torch.nr.cqi import thresholds
from ccm_torch.nr.feedback import Feedback
from ccm_torch.nr.handset import ENTRIES_AT_ONCE
from ccm_torch.nr.panel import Panel
from ccm_torch.nr.type1 import pmi_ranges, precoders

BELOW = 3  # the 2-bit offset for "one index under the wideband CQI, or more"
DIFFERENT_I1 = "the subbands' PMIs differ in i1, but a report has one i1 and only i2 may differ"


def invalid_subband_cqi(cqi: NDArray[Any], indexed: bool) -> tuple[NDArray[Any], str]:
    """Where, and what it should be. NaN stands for no CQI, and is valid."""
    given = ~np.isnan(cqi)
    if indexed:
        return given & ~np.isin(cqi, range(BELOW + 1)), (
            "with a CQI table, subband_cqi is the 2-bit offset from the wideband index: "
            "0, 1, 2 for +2 or more, or 3 for −1 or less"
        )
    return given & ~(np.isfinite(cqi) & (cqi >= 0)), "subband_cqi must be a linear, finite gain"


def look_like_offsets(cqi: NDArray[Any]) -> bool:
    given = cqi[~np.isnan(cqi)]
    return len(given) > 1 and bool(np.isin(given, range(BELOW + 1)).all())


def subband_of(subcarriers: int, subbands: int, device: torch.device) -> Tensor:
    """That of each subcarrier. Sizes differ by at most one, and the larger ones are spread out."""
    return (2 * torch.arange(subcarriers, device=device) + 1) * subbands // (2 * subcarriers)


def subband_means(subcarriers: int, subbands: int, device: torch.device) -> Tensor:
    """The weights, (subbands, subcarriers), of a mean over each."""
    own = subband_of(subcarriers, subbands, device)
    inside = (own == torch.arange(subbands, device=device)[:, None]).double()
    return inside / inside.sum(1, keepdim=True)


def joint_choice(merits: Tensor, i2_count: int) -> Tensor:
    """From (trials, subbands, codewords): the PMIs of one i1 whose summed merit is highest."""
    best, i2 = merits.reshape(*merits.shape[:2], -1, i2_count).max(3)
    i1 = best.sum(1, keepdim=True).argmax(2, keepdim=True)
    return (i1 * i2_count + i2.take_along_dim(i1, 2))[..., 0]


class SubbandHandset:
    """It picks one i1, and an i2 per subband, by the summed log(1 + SINR) of one layer."""

    def __init__(
        self,
        ports: Panel,
        device: torch.device,
        *,
        subbands: int,
        mode: int,
        snr: float,
        table: int | None,
        offset_db: float,
    ) -> None:
        self.subbands, self.snr, self.i2_count = subbands, snr, pmi_ranges(ports, 1, mode)[3]
        self.book = precoders(ports, 1, mode)[..., 0].to(device)
        self.thresholds = None if table is None else thresholds(table, offset_db, device)

    def report(self, measured: Tensor) -> Feedback:
        """From its estimate of HQ: (trials, subcarriers, antennas, ports).

        Without a table the CQIs are the mean gains of the reported precoders.
        """
        means = subband_means(measured.shape[1], self.subbands, measured.device)
        shares = (means > 0).double() / measured.shape[1]
        at_once = max(1, ENTRIES_AT_ONCE // (measured[:, 0, :, 0].numel() * len(self.book)))
        rates = torch.zeros_like(means[0, 0])
        for band, share in zip(measured.split(at_once, 1), shares.split(at_once, 1), strict=True):
            rates = rates + share @ (self.snr * abs2(band @ self.book.T).sum(2)).log1p()
        pmi = joint_choice(rates, self.i2_count)
        gains = abs2(measured @ self.book[pmi[:, means.argmax(0)]][..., None]).sum((2, 3))
        cqi, by_subband = gains.mean(1), gains @ means.T
        if self.thresholds is not None:
            rates = (self.snr * gains).log1p()
            cqi, by_subband = (
                (rate.expm1()[..., None] >= self.thresholds).sum(-1).double()
                for rate in (rates.mean(1), rates @ means.T)
            )
            offsets = by_subband - cqi[:, None]
            by_subband = offsets.clamp_max(2).masked_fill(offsets < 0, BELOW)
        return Feedback(pmi[:, 0], cqi, pmi[:, 0] >= 0, subband_pmi=pmi, subband_cqi=by_subband)
