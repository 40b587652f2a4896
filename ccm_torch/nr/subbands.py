"""How a band falls into subbands, and the UE that reports on each."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ccm_torch.core.linalg import identity_like, squared_norm
from ccm_torch.nr.feedback import Feedback
from ccm_torch.nr.handset import HandsetParts, summed_rates
from ccm_torch.nr.panel import Panel
from ccm_torch.nr.type1 import pmi_ranges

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


def differ_in_i1(pmi: NDArray[Any], ri: NDArray[Any], ports: Panel, mode: int) -> NDArray[Any]:
    """Per report, from PMIs with the subbands on a last axis."""
    i2_counts = np.array([pmi_ranges(ports, rank + 1, mode)[3] for rank in range(ri.max())])
    i1 = pmi // i2_counts[ri - 1][..., None]
    return np.asarray((i1 != i1[..., :1]).any(-1))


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


class SubbandHandset(HandsetParts):
    """It picks the rank, one i1, and an i2 per subband, by the summed log(1 + SINR)."""

    def __init__(
        self,
        ports: Panel,
        device: torch.device,
        *,
        subbands: int,
        max_rank: int = 1,
        mode: int,
        snr: float,
        table: int | None,
        offset_db: float,
    ) -> None:
        super().__init__(
            ports, device, max_rank=max_rank, mode=mode, snr=snr, table=table, offset_db=offset_db
        )
        self.subbands = subbands
        self.i2_counts = [pmi_ranges(ports, rank + 1, mode)[3] for rank in range(max_rank)]

    def report(self, measured: Tensor, jitter: Tensor | float = 1.0) -> Feedback:
        """From its estimate of HQ: (trials, subcarriers, antennas, ports).

        Without a table the CQIs are the mean gains of the reported precoders.
        """
        means = subband_means(measured.shape[1], self.subbands, measured.device)
        choices = [self._best(measured, means, rank) for rank in self.ranks(measured)]
        pmi, rates, gains = (torch.stack(part, 1) for part in zip(*choices, strict=True))
        chosen = rates.sum(2, keepdim=True).argmax(1, keepdim=True)
        pmi, rates, gains = (x.take_along_dim(chosen, 1)[:, 0] for x in (pmi, rates, gains))
        gains = (gains.T * jitter).T
        cqi, by_subband, ri = gains.mean(1), gains @ means.T, chosen[:, 0, 0] + 1
        if self.thresholds is not None:
            cqi = self.cqi_index(rates.mean(1) / ri, jitter)
            offsets = self.cqi_index(rates @ means.T / ri[:, None], jitter) - cqi[:, None]
            by_subband = offsets.clamp_max(2).masked_fill(offsets < 0, BELOW)
        top = len(choices)
        return Feedback(pmi[:, 0], cqi, ri > 0, ri if top > 1 else None, top, pmi, by_subband)

    def _best(self, measured: Tensor, means: Tensor, rank: int) -> tuple[Tensor, Tensor, Tensor]:
        """The PMI of each subband, and the rate and the gain of each subcarrier."""
        book, inside, total = self.books[rank - 1], (means > 0).double(), means.new_zeros(())
        for rates in summed_rates(measured, book, self.snr):
            total, inside = total + inside[:, : rates.shape[1]] @ rates, inside[:, rates.shape[1] :]
        pmi = joint_choice(total, self.i2_counts[rank - 1])
        layers = measured @ book[pmi[:, means.argmax(0)]]
        reached = summed_rates(layers, identity_like(book[:, :rank])[None], self.snr)
        return pmi, torch.cat([*reached], 1)[..., 0], squared_norm(layers)
