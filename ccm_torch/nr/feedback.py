"""A report as the UE sends it."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ccm_torch.core.batch import Batch
from ccm_torch.nr.panel import MAX_RANK

UNREAD = -1  # in place of the subband PMIs of a higher rank that did not come as a UE sends them


@dataclass(frozen=True)
class Feedback(Batch):
    """One round is (trials,), and a log (trials, rounds)."""

    pmi: Tensor  # from 0, in the codebook of its rank and of the UE's mode
    cqi: Tensor  # a linear gain, or an index
    received: Tensor  # where False, the other fields are placeholders
    ri: Tensor | None = None  # None if every rank is 1
    max_rank: int = MAX_RANK  # no `ri` exceeds it, which is known without asking the device
    subband_pmi: Tensor | None = None  # with the subbands on a last axis; `pmi` is the first's
    subband_cqi: Tensor | None = None  # 2-bit offsets beside an index, else gains; NaN for none

    @classmethod
    def of(
        cls,
        pmi: ArrayLike,
        cqi: ArrayLike,
        received: ArrayLike,
        ri: ArrayLike | None,
        subband_pmi: ArrayLike | None = None,
        subband_cqi: ArrayLike | None = None,
    ) -> Self:
        """From arrays on the host, where the highest rank costs no wait."""
        top = 1 if ri is None else int(np.max(ri, initial=1))
        return cls(
            torch.tensor(pmi, dtype=torch.int64),
            torch.tensor(cqi, dtype=torch.float64),
            torch.tensor(received, dtype=torch.bool),
            torch.tensor(ri, dtype=torch.int64) if top > 1 else None,
            top,
            None if subband_pmi is None else torch.tensor(subband_pmi, dtype=torch.int64),
            None if subband_cqi is None else torch.tensor(subband_cqi, dtype=torch.float64),
        )

    @property
    def ranks(self) -> Tensor:
        return torch.ones_like(self.pmi) if self.ri is None else self.ri

    def lost(self) -> Self:
        """A round without reports, in the shape of this one."""
        return replace(self, received=torch.zeros_like(self.received))

    def rounds(self) -> list["Feedback"]:
        """Of a log."""
        return [self.at(slice(None), done) for done in range(self.pmi.shape[1])]
