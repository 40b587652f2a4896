"""How fast a user's channel turns."""

import torch
from torch import Tensor

from ccm_torch.methods import tuning
from ccm_torch.methods.site import TrackerConstants


class Motion:
    """A surprise is the squared error of the predicted log CQI, over its predicted variance."""

    STATE = ("doppler", "reports", "surprise")

    def __init__(self, constants: TrackerConstants, like: Tensor) -> None:
        self.constants = constants
        self.doppler = torch.full_like(like, tuning.FIRST_DOPPLER)
        self.reports = torch.zeros_like(like)
        self.surprise = torch.full_like(like, tuning.USUAL_SURPRISE)  # its running mean

    @property
    def lag(self) -> Tensor:
        """Above 0 while the predictions keep missing by more than they allow for."""
        return (self.surprise - tuning.LAGGING_SURPRISE).clamp_min(0)

    def learn(self, slope: Tensor, surprise: Tensor, received: Tensor) -> None:
        """A step up the `slope` of the marginal likelihood in log Doppler."""
        self.reports = self.reports + received
        self.surprise = self.surprise + tuning.SURPRISE_RATE * received * (surprise - self.surprise)
        change = self.constants.doppler_gain * slope
        change = (
            change * (1 + 3 * tuning.EARLY_ROUNDS / (tuning.EARLY_ROUNDS + self.reports)) * received
        )
        change = change.nan_to_num(0).clamp(-tuning.LARGEST_CHANGE, tuning.LARGEST_CHANGE)
        # The samples lean towards the Doppler that they were drawn under, so a fast user's would
        # take long to find. Later a lag must not push: a high Doppler itself makes surprises.
        factor = (
            change
            + tuning.EARLY_PUSH * self.lag * received * (self.reports <= 2 * tuning.EARLY_ROUNDS)
        ).exp()
        self.doppler = (self.doppler * factor).clamp(*tuning.DOPPLERS)
