"""What the reports that have left the window still say of a slow user's channel."""

import torch
from torch import Tensor

from ccm_torch.core.batch import all_finite, choose
from ccm_torch.core.linalg import trace, unit_trace
from ccm_torch.methods import tuning
from ccm_torch.methods.inference.process import correlation


class Memory:
    """The predictions of the last window's rounds, at trace 1, or zero where there was none.

    The oldest has seen just the reports that the window no longer holds, so none counts twice.
    """

    STATE = ("predictions",)

    def __init__(self, like: Tensor) -> None:
        self.predictions = like.new_zeros(len(like), tuning.WINDOW, *like.shape[1:])

    def prior(self, long_term: Tensor, doppler: Tensor) -> Tensor:
        """`long_term`, with the oldest prediction in its place as far as the channel has stayed."""
        oldest, age = self.predictions[:, 0], doppler.new_full((1,), tuning.WINDOW)
        kept = correlation(doppler, age)[0].clamp_min(0).pow(4) * trace(oldest)[:, None]
        return long_term + tuning.MEMORY_SHARE * kept[..., None] * (oldest - long_term)

    def add(self, prediction: Tensor, forget: Tensor) -> None:
        keep = all_finite(prediction) & ~forget
        both = torch.cat([self.predictions[:, 1:], unit_trace(prediction)[:, None]], 1)
        self.predictions = choose(keep, both, both.new_zeros(()))
