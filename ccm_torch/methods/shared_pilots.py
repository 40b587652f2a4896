"""One pilot per round for all users of a cell."""

import torch
from torch import Tensor

from ccm_torch.core.batch import all_finite, choose
from ccm_torch.core.linalg import (
    eigh_descending,
    identity_like,
    orthonormalised,
    squared_norm,
    trace,
)
from ccm_torch.methods.holding import checked
from ccm_torch.methods.model.pilots import whitening_floor
from ccm_torch.methods.precoding import zero_forcing
from ccm_torch.methods.protocols import Abilities, Context, Estimate, PilotDesign, Report

SHARED_BOOST = 3.0  # of a user's reference over what it sees of the probes, in amplitude


class SharedPilots:
    """Each user gets a reference on a port of its own, over probes that all of them share.

    The probes leave out the users' beams, so each user sees them through its uncertainty alone.
    """

    STATE = ("own", "rounds")

    def __init__(self, context: Context, own: PilotDesign) -> None:
        self.context, self.own, self.rounds = context, own, 0
        self.users, self.floor = context.settings.users_per_pilot, whitening_floor(context)
        design = context.settings.shared_design
        alone = self.users == 1 or not Abilities.of(own).adapts_pilots
        self.design = "turns" if design == "joint" and alone else design

    def next_pilot(self, estimate: Estimate, report: Report) -> Tensor:
        _, antennas, ports = report.pilot.shape
        self.rounds += 1
        if self.design == "turns":
            pilot = self._in_turn(estimate, report)
        elif self.design == "random":
            pilot = orthonormalised(self.context.streams.normal(antennas, ports)[:: self.users])
        else:
            pilot = self._joint(estimate, self.context.streams.normal(antennas, ports))
        pilot = pilot.repeat_interleave(self.users, 0)
        # Each user takes it at the scale of the paper's pilots, where the mean gain is 1.
        seen = (pilot.conj() * (estimate.covariance @ pilot)).real.sum((1, 2)) / ports
        seen = seen if estimate.trace_bound is None else seen / estimate.trace_bound
        return pilot * seen.rsqrt().where(seen > 0, 1.0)[:, None, None]

    def _in_turn(self, estimate: Estimate, report: Report) -> Tensor:
        """A user who has no pilot to offer passes its turn on. If none has, the last one stays."""
        source = f"{type(self.own).__name__}.next_pilot"
        own = checked(self.own.next_pilot(estimate, report), report.pilot, source)
        offered = all_finite(own) & (squared_norm(own) > 0) & (trace(estimate.covariance) > 0)
        own, offered = choose(offered, own, report.pilot), offered.view(-1, self.users)
        waiting = (torch.arange(self.users, device=own.device) - self.rounds) % self.users
        user = (waiting + self.users * ~offered).argmin(1).view(-1, 1, 1, 1)
        return own.reshape(-1, self.users, *own.shape[1:]).take_along_dim(user, 1)[:, 0]

    def _joint(self, estimate: Estimate, noise: Tensor) -> Tensor:
        (values, vectors), users, ports = estimate.spectrum, self.users, noise.shape[2]
        shares = (values.clamp_min(0) / values.sum(1, keepdim=True)).nan_to_num(0) + self.floor
        beams = (vectors[..., 0] * (values[:, :1] > 0)).unflatten(0, (-1, users)).mT
        # Regularised at the overlap of two random beams, or close users would take all the power.
        forcing = zero_forcing(beams, users * beams.shape[1])
        doubts = vectors[..., 1:] * shares[:, None, 1:].sqrt()

        # The probes are the directions in which the cell is least sure, with every user alike.
        clear = (identity_like(vectors) - forcing @ beams.mH).repeat_interleave(users, 0)
        rest = clear @ doubts * squared_norm(doubts).rsqrt()[:, None, None]
        levels, directions = eigh_descending((rest @ rest.mH).unflatten(0, (-1, users)).sum(1))
        free = max(1, min(ports, noise.shape[1] - users))  # the users' beams take the others
        probes = directions[..., :free] * levels[:, None, :free].clamp_min(1e-30).rsqrt()
        probes = probes @ orthonormalised(noise[::users, :ports])[:, :free]

        stray = squared_norm(doubts.mH @ probes.repeat_interleave(users, 0)) / ports
        amplitudes = SHARED_BOOST * (stray / shares[:, 0]).sqrt().view(-1, 1, users)
        places = identity_like(noise[0, :ports])[torch.arange(users, device=noise.device) % ports]
        return probes + (forcing * amplitudes) @ places
