"""Whether the PMIs echo earlier pilots, as behind a delay or an averaging that nobody has told of.

Good pilots make each PMI a surprise, so the model's own score is slow to notice that.
"""

import math

import torch
from torch import Tensor

from ccm_torch.core.linalg import identity_like, squared_norm
from ccm_torch.methods.model.hypotheses import BAYES_FACTOR, MEMORY
from ccm_torch.methods.model.record import WINDOW
from ccm_torch.methods.protocols import Context, Estimate, Report

LONGEST_ECHO = 3  # rounds; the standard's timing gives a delay of one or two
NO_ECHO, AVERAGING = -1, 0  # a higher `suspect` is the rounds of delay that were not told


def more_averaging(told: float) -> float:
    """The rival's share: halfway to a UE that never forgets."""
    return (1 + told) / 2


class Echoes:
    """How well the model and each of its rivals predict the PMIs.

    An averaging filters Ĉ behind the last pilots. A delay d has a Ĉ of its own, which needs no
    chains: the sum of the beams reported, each taken behind the pilot of d rounds before.
    Matrices are (trials, lags, subbands, …).
    """

    STATE = ("pilots", "expected", "sums", "scores")

    def __init__(self, context: Context) -> None:
        (trials, antennas, ports), settings = context.first_pilot.shape, context.settings
        self.catalogue, self.codebook = context.catalogue, context.codebook.to(torch.complex64)
        lags = torch.arange(LONGEST_ECHO + 1, device=self.codebook.device)
        kept = (settings.ue_averaging, more_averaging(settings.ue_averaging))
        self.filters = torch.stack([share**lags for share in kept])[..., None, None, None]
        # Each cause starts strongly out of favour, and the delays share theirs.
        self.log_prior = -torch.where(lags == AVERAGING, 1, LONGEST_ECHO).mul(BAYES_FACTOR).log()
        shape = (settings.reported_subbands or 1, antennas, antennas)
        self.pilots = self.codebook.new_zeros(trials, len(lags), 1, antennas, ports)
        self.expected = self.codebook.new_zeros(trials, 1, *shape)
        self.sums = self.codebook.new_zeros(trials, LONGEST_ECHO, *shape)
        self.scores = self.codebook.real.new_zeros(trials, 1 + len(lags))  # the model's first

    @property
    def leads(self) -> Tensor:
        """Each rival's log Bayes factor over chance, or over the model where that does better.

        Pilots that repeat or change slowly make the PMIs easy for any rival, but for the model too.
        """
        return self.scores[:, 1:] - self.scores[:, :1].clamp_min(0)

    @property
    def credence(self) -> Tensor:
        """The probability that the reports answer their pilots as told."""
        return (-(self.log_prior + self.leads).logsumexp(1)).sigmoid()

    @property
    def suspect(self) -> Tensor:
        """A rival that is likelier than the model.

        A delay looks like an averaging at first, so that is named only once every delay is behind.
        """
        odds = self.log_prior + self.leads
        best, delay = odds[:, 1:].max(1)
        averages = (odds[:, AVERAGING] > 0) & (self.leads[:, 1:] < 0).all(1)
        return (delay + 1).where(best > 0, torch.where(averages, AVERAGING, NO_ECHO))

    @property
    def refuted(self) -> Tensor:
        return self.credence < 1 / (1 + BAYES_FACTOR)

    def add(self, report: Report) -> None:
        power = (1 if report.power is None else report.power) / squared_norm(report.pilot)
        pilot = (report.pilot * power.sqrt()[:, None, None]).nan_to_num(0).to(self.pilots.dtype)
        self.pilots = torch.cat([pilot[:, None, None], self.pilots[:, :-1]], 1)
        pmi = report.pmi[:, None] if report.subband_pmi is None else report.subband_pmi
        ri = torch.ones_like(report.pmi) if report.ri is None else report.ri
        words = self.catalogue.precoder(ri[:, None], pmi)[:, None].to(pilot.dtype)
        reported = words @ words.mH * report.received.view(-1, 1, 1, 1, 1)

        behind, earlier = self.pilots.mH @ self.expected @ self.pilots, _unit(self.pilots[:, 1:])
        filtered, late = (self.filters * behind[:, None]).sum(2), earlier.mH @ self.sums @ earlier
        nats = self._scores(torch.cat([filtered, late], 1), reported)
        self.scores = self.scores * (1 - report.received[:, None] / MEMORY) + nats
        surprise = reported - reported[..., :1, :1] * identity_like(reported[0, 0])
        self.sums = (1 - 1 / WINDOW) * self.sums + earlier @ surprise @ earlier.mH

    def expect(self, estimate: Estimate) -> None:
        each = estimate.by_subband(self.expected.shape[2])[1]
        self.expected = _unit(each[:, None]).to(self.expected.dtype)

    def _scores(self, at_ports: Tensor, reported: Tensor) -> Tensor:
        """Over chance, from the covariances at the ports, the model's first."""
        # Turned so that each subband's PMI, of any rank, is the first codeword.
        turned = _unit(at_ports * reported.conj()).sum(2)
        gains = (self.codebook.conj() * (turned @ self.codebook)).real.sum(2)
        gains = ((gains - gains.mean(2, True)) / gains.std(2, keepdim=True)).nan_to_num(0, 0, 0)
        told, late = gains[:, :1], gains[:, 2:]
        late -= told * (told * late).mean(2, keepdim=True)  # or a pilot that is held looks late
        return gains.log_softmax(2)[..., 0] + math.log(gains.shape[2])


def _unit(matrices: Tensor) -> Tensor:
    """At norm 1 over the subbands together, or else zero."""
    norms: Tensor = torch.linalg.vector_norm(matrices, dim=(2, 3, 4), keepdim=True)
    return (matrices / norms).nan_to_num(0, 0, 0)
