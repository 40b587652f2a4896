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
        slope, variance = (
            self.rank * part.view(-1, self.taps).sum(1)
            for part in process.score_test(excess, information, tuning.TESTED_DOPPLER)
        )
        news = (slope * variance.rsqrt() - self.drift).nan_to_num(0, 0, 0)
        self.drift = self.drift + tuning.DRIFT_RATE * news * self.record.received[:, -1]
        # Reports that fit together make up for surprises, which a newly found cluster causes too.
        withdrawn = self.deficit + self.drift > tuning.SURE_DRIFT
        return Doubt(self.surprise, score.surprise, withdrawn, self.drift)
