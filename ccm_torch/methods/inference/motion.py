"""How fast a user's channel turns."""

import math

import torch
from torch import Tensor

from ccm_torch.methods import tuning
from ccm_torch.methods.inference.score import Score
from ccm_torch.methods.site import TrackerConstants


class Motion:
    """A surprise is the squared error of the predicted log CQI, over its predicted variance."""

    STATE = ("doppler", "reports", "surprise", "excess")

    def __init__(self, constants: TrackerConstants, like: Tensor) -> None:
        self.constants = constants
        self.doppler = torch.full_like(like, tuning.FIRST_DOPPLER)
        self.reports = self.excess = torch.zeros_like(like)
        self.surprise = torch.full_like(like, tuning.USUAL_SURPRISE)  # its running mean

    @property
    def _moving(self) -> Tensor:
        return (self.doppler / tuning.FIRST_DOPPLER).clamp_max(1)

    def allowance(self, reports: Tensor) -> Tensor:
        """A factor on the odds of the loss, as the samples take the learnt Doppler for certain.

        It is least sure after few `reports`, and too low where the surprises exceed the usual.
        Signs of a sudden change count here well before they suffice for a restart.
        """
        unsure = 1 + tuning.DOPPLER_ALLOWANCE * self._moving / (1 + reports / tuning.WINDOW)
        unsure = unsure * (2 * self.excess / tuning.JUMP).clamp_max(4).square().exp()
        return unsure * (self.surprise / tuning.USUAL_SURPRISE).clamp_min(1).square()

    def has_jumped(self, score: Score, aimed: Tensor) -> Tensor:
        """Page's test for a sudden change, on reports that miss their prediction.

        A PMI that comes as predicted rules a change out, and one report alone shows none.
        """
        surprise = score.surprise.clamp_max(tuning.LARGEST_JUMP) * (score.of_pmi < 1)
        sign = surprise - tuning.JUMP_DRIFT - score.of_pmi.clamp(math.log(tuning.OUTLIERS), 0)
        excess = (self.excess + sign.nan_to_num(0)).clamp_min(0)
        excess = excess * (aimed | (self.reports > tuning.UNAIMED_REPORTS))
        # A fast user's channel is new in every round.
        fast = (self.doppler / tuning.FAST_DOPPLER).clamp_min(1).square()
        confirmed = (self.excess > 0) & (sign > -tuning.JUMP_DRIFT / 2)
        jumped = confirmed & (excess > tuning.JUMP * fast)
        self.excess = excess.masked_fill(jumped, 0)
        return jumped

    def learn(self, slope: Tensor, surprise: Tensor, received: Tensor, aimed: Tensor) -> None:
        """A step up the `slope` of the marginal likelihood in log Doppler.

        Only behind a pilot that is `aimed` at the beam does a surprise tell motion from a wrong R.
        """
        self.reports = self.reports + received
        surprise = surprise.clamp_max(tuning.LARGEST_SURPRISE).nan_to_num(tuning.USUAL_SURPRISE)
        self.surprise = self.surprise + tuning.SURPRISE_RATE * received * (surprise - self.surprise)
        change = self.constants.doppler_gain * slope * (1 + tuning.SLOW_GAIN * (1 - self._moving))
        change = (
            change * (1 + 3 * tuning.EARLY_ROUNDS / (tuning.EARLY_ROUNDS + self.reports)) * received
        )
        change = change.nan_to_num(0).clamp(-tuning.LARGEST_CHANGE, tuning.LARGEST_CHANGE)
        # The samples lean towards the Doppler that they were drawn under, so a fast user's would
        # take long to find. Later a lag must not push: a high Doppler itself makes surprises.
        lag = (self.surprise - tuning.LAGGING_SURPRISE).clamp_min(0)
        change += tuning.EARLY_PUSH * lag * (aimed & received & (self.reports <= tuning.WINDOW))
        self.doppler = (self.doppler * change.exp()).clamp(*tuning.DOPPLERS)


def since_jump(received: Tensor, jumped: Tensor) -> Tensor:
    """After a sudden change only the last two reports count."""
    return torch.cat([received[:, :-2] & ~jumped[:, None], received[:, -2:]], 1)
