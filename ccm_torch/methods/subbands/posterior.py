"""The taps of a user who stands."""

import torch
from torch import Tensor

from ccm_torch.methods import tuning
from ccm_torch.methods.inference.process import Process
from ccm_torch.methods.inference.score import Score
from ccm_torch.methods.protocols import Context
from ccm_torch.methods.subbands.bound import Doubt
from ccm_torch.methods.subbands.estimator import SubbandEstimator


class SubbandPosterior(SubbandEstimator):
    """A walker's reports are each predicted fairly well, so it tests all of them for a drift."""

    STATE = (*SubbandEstimator.STATE, "surprise", "drift")
    SETTINGS = ("chains", "best_sector")
    predicts, window = False, tuning.SUBBAND_ROUNDS

    @property
    def lasting(self) -> int:
        """The first pilots probe all directions, and the later ones only a few."""
        return self.window * 3 // 4

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.drift = torch.zeros_like(self.step_size)  # a running mean, as is the surprise
        self.surprise = self.drift + tuning.SUBBAND_SURPRISE

    @property
    def doppler(self) -> Tensor:
        return torch.zeros_like(self.step_size)

    def _follow(self, process: Process, excess: Tensor, information: Tensor, score: Score) -> Doubt:
        news = score.surprise.clamp_max(tuning.LARGEST_SURPRISE) - self.surprise
        self.surprise = self.surprise + tuning.SURPRISE_RATE * news.nan_to_num(0)
        tests = [self._test(process, excess, information, x) for x in tuning.TESTED_DOPPLERS]
        news = (torch.stack(tests).amax(0) - self.drift).nan_to_num(0, 0, 0)
        self.drift = self.drift + tuning.DRIFT_RATE * news * self.record.received[:, -1]
        # A drift without surprises may only mean that the prior fits a rich channel badly.
        drift = self.drift * (self.surprise / tuning.WALKERS_SURPRISE).clamp_max(1.5)
        # Reports that fit together make up for surprises, which a newly found cluster causes too.
        return Doubt(self.surprise, score.surprise, self.deficit + drift > tuning.SURE_DRIFT, drift)

    def _test(
        self, process: Process, excess: Tensor, information: Tensor, doppler: float
    ) -> Tensor:
        """By how many standard deviations the reports of all taps lean towards that Doppler."""
        slope, variance = (
            self._of_all_rows(part) for part in process.score_test(excess, information, doppler)
        )
        return slope * variance.rsqrt()
