"""How fast a user's channel turns."""

import torch
from torch import Tensor

from ccm_torch.methods.site import TrackerConstants

FIRST_DOPPLER = 0.07  # radians per round. Motion shows sooner than rest does, so it starts low.
DOPPLERS = (5e-3, 3.0)  # from the last, no round says anything of the next
LARGEST_CHANGE = 0.25  # of its log, in one round
EARLY_ROUNDS = 10  # over which the steps fall from four times their size
USUAL_SURPRISE = 0.7  # under 1, as the reports are softened
LAGGING_SURPRISE = 1.15
EARLY_PUSH = 0.2  # on the log Doppler, per unit of lag
SURPRISE_RATE = 0.15


class Motion:
    """A surprise is the squared error of the predicted log CQI, over its predicted variance."""

    STATE = ("doppler", "reports", "surprise")

    def __init__(self, constants: TrackerConstants, like: Tensor) -> None:
        self.constants = constants
        self.doppler = torch.full_like(like, FIRST_DOPPLER)
        self.reports = torch.zeros_like(like)
        self.surprise = torch.full_like(like, USUAL_SURPRISE)  # its running mean

    @property
    def lag(self) -> Tensor:
        """Above 0 while the predictions keep missing by more than they allow for."""
        return (self.surprise - LAGGING_SURPRISE).clamp_min(0)

    def learn(self, slope: Tensor, surprise: Tensor, received: Tensor) -> None:
        """A step up the `slope` of the marginal likelihood in log Doppler."""
        self.reports = self.reports + received
        self.surprise = self.surprise + SURPRISE_RATE * received * (surprise - self.surprise)
        change = self.constants.doppler_gain * slope
        change = change * (1 + 3 * EARLY_ROUNDS / (EARLY_ROUNDS + self.reports)) * received
        change = change.nan_to_num(0).clamp(-LARGEST_CHANGE, LARGEST_CHANGE)
        # The samples lean towards the Doppler that they were drawn under, so a fast user's would
        # take long to find. Later a lag must not push: a high Doppler itself makes surprises.
        factor = (
            change + EARLY_PUSH * self.lag * received * (self.reports <= 2 * EARLY_ROUNDS)
        ).exp()
        self.doppler = (self.doppler * factor).clamp(*DOPPLERS)
