"""A UE that filters over time hears the earlier pilots too, as if on further antennas."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ccm_torch.methods.model.record import LEAKAGE, WINDOW, Record


@dataclass(frozen=True)
class Averaging:
    """From the amplitudes at each round's ports to those that each report compares.

    Report t gets a row for each lag j: those of round t − j, with the weight that the filter has
    left them, behind its own codeword.
    """

    weights: Tensor  # (trials, reports, lags), the oldest first
    combiners: Tensor  # (trials, reports, ports, beams compared)
    tail: Tensor  # (trials, reports): the filter's weight on pilots that are left out

    @classmethod
    def of(cls, record: Record, scale: Tensor, kept: float) -> Self:
        """`scale` is that of each round's amplitudes, in power, and 0 where it has none."""
        assert record.combiners is not None and record.intake is not None
        assert record.power is not None
        lags = min(math.ceil(math.log(LEAKAGE, kept)), WINDOW, record.rounds)
        decay = kept ** torch.arange(lags - 1, -1, -1, device=scale.device)
        shares, units = (
            pad(x.where(scale > 0, 0.0), (lags - 1, 0)).unfold(1, lags, 1)
            for x in (record.intake, record.power / scale)
        )
        weights = decay * shares * units * (scale / record.power)[..., None]
        oldest = (torch.arange(record.rounds, device=scale.device) - lags).clamp_min(0)
        tail = (1 - (decay * shares).sum(2)).clamp_min(0) * record.power[:, oldest] / record.power
        return cls(weights.sqrt(), record.combiners, tail)

    @property
    def lags(self) -> int:
        return self.weights.shape[2]

    def newest(self) -> "Averaging":
        """For the last report alone, from the amplitudes of the last `lags` rounds."""
        return Averaging(*(x[:, -1:] for x in vars(self).values()))

    def __call__(self, amplitudes: Tensor) -> Tensor:
        """(trials, subbands, rows, chains, rounds · ports), with `lags` times the rows after."""
        (trials, subbands, _, chains, _), reports = amplitudes.shape, self.weights.shape[1]
        by_round = amplitudes.unflatten(4, (-1, self.combiners.shape[2])).movedim(4, 1)
        missing = reports + self.lags - 1 - by_round.shape[1]
        windows = pad(by_round, (0, 0) * 4 + (missing, 0)).unfold(1, self.lags, 1).movedim(6, 4)
        weighted: Tensor = windows * self.weights[:, :, None, None, :, None, None]
        compared = weighted.flatten(2, 5) @ self.combiners
        return compared.transpose(1, 2).reshape(
            trials, subbands, -1, chains, compared[0, :, 0].numel()
        )

    def adjoint(self, slope: Tensor) -> Tensor:
        (trials, subbands, _, chains, _), reports = slope.shape, self.weights.shape[1]
        by_report = slope.view(trials, -1, reports, self.combiners.shape[3]).transpose(1, 2)
        at_ports = (by_report @ self.combiners.mH).unflatten(2, (-1, self.lags, chains))
        weighted = at_ports.mul_(self.weights[:, :, None, :, None, None])
        total: Tensor = weighted[:, :, :, -1]
        for lag in range(1, self.lags):
            total[:, :-lag] += weighted[:, lag:, :, -1 - lag]
        return total.movedim(1, 3).reshape(trials, subbands, -1, chains, reports * total.shape[4])
