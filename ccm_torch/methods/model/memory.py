"""The covariance of a moving channel over many fades, which serves as its history."""

import torch
from torch import Tensor

from ccm_torch.core.batch import all_finite, choose
from ccm_torch.core.linalg import trace, unit_trace
from ccm_torch.methods.model.hypotheses import MEMORY


class LongTerm:
    """A running mean of the estimates, as it stood in each round of the window.

    The oldest has seen just the reports that the window no longer holds, so none counts twice.
    Without a given history its trace grows from 0 to 1, as it earns trust.
    """

    STATE = ("means", "reports")

    def __init__(self, history: Tensor, window: int) -> None:
        self.window = window
        self.start_from(history)

    def start_from(self, history: Tensor) -> None:
        self.means = history[:, None].repeat(1, self.window, 1, 1)
        self.reports = MEMORY * trace(history)  # that it is worth

    @property
    def history(self) -> Tensor:
        return self.means[:, 0]

    @property
    def covariance(self) -> Tensor:
        return unit_trace(self.means[:, -1].to(torch.complex128))

    def add(self, estimate: Tensor, received: Tensor) -> None:
        """Later estimates know more, so their weights grow with the count."""
        self.reports = (self.reports + received).clamp_max(MEMORY)
        last, rate = self.means[:, -1], 2 / (self.reports + self.window)
        mean = last + rate[:, None, None] * (unit_trace(estimate).to(last.dtype) - last)
        mean = choose(received & all_finite(mean), mean, last)
        self.means = torch.cat([self.means[:, 1:], mean[:, None]], 1)

    def restart(self, trials: Tensor) -> None:
        """The next estimates soon replace the mean, which serves on if the alarm was false."""
        self.reports = self.reports * ~trials
