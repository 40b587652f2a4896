"""The taps of a user who may move."""

from dataclasses import replace

import torch
from torch import Tensor

from ccm_torch.core.linalg import unit_trace
from ccm_torch.methods import tuning
from ccm_torch.methods.inference.motion import Motion, since_jump
from ccm_torch.methods.inference.process import Process
from ccm_torch.methods.inference.score import Score
from ccm_torch.methods.protocols import Context
from ccm_torch.methods.subbands.bound import Doubt
from ccm_torch.methods.subbands.estimator import SubbandEstimator


class SubbandTracker(SubbandEstimator):
    """All taps share one correlation over time, whose Doppler is learnt."""

    STATE = (*SubbandEstimator.STATE, "motion", "settled")
    SETTINGS = ("chains", "best_sector", "site")
    predicts = True
    window = window_rounds = tuning.SUBBAND_WINDOW

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.motion = Motion(context.site.tracker, self.step_size)
        self.settled = self.prior.covariances().mean(1)

    @property
    def doppler(self) -> Tensor:
        return self.motion.doppler

    def _follow(self, process: Process, excess: Tensor, information: Tensor, score: Score) -> Doubt:
        slope = self._of_all_rows(process.doppler_slope(excess))
        heard, before = self.record.received[:, -1], self.motion.surprise
        self.motion.learn(slope, score.surprise, heard, aimed=heard)
        rate = heard * 2 / (self.motion.reports.clamp_max(tuning.MEMORY) + 2)
        recent = self.rank * process.long_term.unflatten(0, (-1, self.taps)).mean(1)
        self.settled = self.settled + rate[:, None, None] * (recent - self.settled)

        # A user whose reports always surprise has not jumped.
        usual = (before / tuning.SUBBAND_SURPRISE).clamp_min(1)
        news = replace(score, surprise=score.surprise / usual)
        changed = self.motion.has_jumped(news, aimed=torch.zeros_like(heard))
        self.record = replace(self.record, received=since_jump(self.record.received, changed))
        self.prior.restart(changed)
        return Doubt(self.motion.surprise, score.surprise, self.deficit > tuning.DISCREDITED)

    def _long_term(self) -> Tensor:
        return unit_trace(self.settled.to(torch.complex128))
