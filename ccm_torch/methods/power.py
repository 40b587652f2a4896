"""Steering the pilot's power, so that a CQI index stays off the top of its table."""

import torch
from torch import Tensor

from ccm_torch.core.linalg import squared_norm
from ccm_torch.methods.protocols import Context, Estimate, Report

HEADROOM = 10**0.7  # aimed for, under the top of the table
TOP_EXCESS = 3.0  # a CQI at the top may be far over it
# A UE turns to rank 1 at a low SINR, and such a report says far more than one of a higher rank.
RANK_ONE_SINRS = (1.0, 2.5)  # the least that is aimed for, and the most after a higher rank
BACKING_OFF = 0.7
WEAKEST = 1e-8


class PowerControl:
    """The share of the first pilot's power at which each trial's next pilot is sent."""

    STATE = ("share", "goal")

    def __init__(self, context: Context, edges: Tensor | None) -> None:
        """`edges` are those of the CQI's intervals; with real-valued CQIs there are none."""
        self.context = context
        self.share = torch.ones_like(context.first_pilot.real[:, 0, 0])
        self.goal = self.share if edges is None else self.share * edges[-2] / HEADROOM

    def steer(self, estimate: Estimate, report: Report, pilot: Tensor) -> None:
        """For `pilot`, given at full power.

        The last CQI is carried over by the estimate's gains behind the two pilots, so neither the
        estimate's scale nor the UE's offset matters.
        """
        if report.ri is not None:
            lower = (BACKING_OFF * self.goal).clamp(*RANK_ONE_SINRS)
            self.goal = lower.where(report.ri > 1, self.goal)
        change = self._best_gain(estimate, pilot) / self._best_gain(estimate, report.pilot)
        unknown = squared_norm(pilot) / squared_norm(report.pilot)
        expected = report.cqi * change.where(change > 0, unknown)
        expected = expected * torch.where(report.cqi_interval[1].isinf(), TOP_EXCESS, 1.0)
        share = (self.goal / expected).clamp(WEAKEST, 1.0)
        self.share = share.where(report.received & (share > 0), self.share)
        if self.context.settings.shared_pilots:
            users = self.context.settings.cell_users or 1
            self.share = self.share.view(-1, users).amin(1).repeat_interleave(users)

    def _best_gain(self, estimate: Estimate, pilot: Tensor) -> Tensor:
        codebook, effective = self.context.codebook, pilot.mH @ estimate.covariance @ pilot
        return (codebook.conj() * (effective @ codebook)).real.sum(1).amax(1)
