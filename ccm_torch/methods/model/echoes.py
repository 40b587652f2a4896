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


class Echoes:
    """The log Bayes factor of each rival, for what it predicts of the PMIs and the model does not.

    An averaging is Ĉ behind the last pilot. A delay d has a Ĉ of its own, which needs no chains:
    the sum of the beams reported, each taken behind the pilot of d rounds before.
    """

    STATE = ("pilots", "covariances", "leads")

    def __init__(self, context: Context) -> None:
        (trials, antennas, ports), settings = context.first_pilot.shape, context.settings
        self.codebook, self.averages = context.codebook.to(torch.complex64), settings.ue_averaging
        self.pilots = self.codebook.new_zeros(trials, LONGEST_ECHO + 1, antennas, ports)
        # The model's behind this pilot and the last, and then those of each delay.
        shape = (trials, LONGEST_ECHO + 2, settings.reported_subbands or 1, antennas, antennas)
        self.covariances = self.codebook.new_zeros(shape)
        self.leads = self.codebook.real.new_zeros(trials, LONGEST_ECHO + 1)

    @property
    def suspect(self) -> Tensor:
        lead, rival = self.leads.max(1)
        return rival.where(lead > math.log(BAYES_FACTOR), NO_ECHO)

    def add(self, report: Report) -> None:
        """Reports of a higher rank are left out."""
        pilot = (report.pilot * squared_norm(report.pilot).rsqrt()[:, None, None]).nan_to_num(0)
        self.pilots = torch.cat([pilot[:, None].to(self.pilots.dtype), self.pilots[:, :-1]], 1)
        counts = report.received if report.ri is None else report.received & (report.ri == 1)
        pmi = report.pmi[:, None] if report.subband_pmi is None else report.subband_pmi
        words = self.codebook.T[pmi * counts[:, None]][:, None, :, :, None]
        reported = words @ words.mH * counts.view(-1, 1, 1, 1, 1)

        pilots = torch.cat([self.pilots[:, :2], self.pilots[:, 1:]], 1)[:, :, None]
        # Turned so that each subband's PMI is the first codeword.
        turned = (pilots.mH @ self.covariances @ pilots * reported.conj()).sum(2)
        gains = (self.codebook.conj() * (turned @ self.codebook)).real.sum(2)
        gains = ((gains - gains.mean(2, True)) / gains.std(2, keepdim=True)).nan_to_num(0, 0, 0)
        told, rivals = gains.tensor_split([1], 1)
        news = rivals - told * (told * rivals).mean(2, keepdim=True)
        nats = news.log_softmax(2)[..., 0] + math.log(gains.shape[2])
        self.leads = (1 - 1 / MEMORY) * self.leads + nats
        self.leads[:, 0] *= not self.averages

        surprise = reported - reported[..., :1, :1] * identity_like(reported[0, 0])
        pilots, own = pilots[:, 2:], self.covariances[:, 2:]
        own = (1 - 1 / WINDOW) * own + pilots @ surprise @ pilots.mH
        self.covariances = torch.cat([self.covariances[:, :2], own], 1)

    def expect(self, estimate: Estimate) -> None:
        each = estimate.by_subband(self.covariances.shape[2])[1]
        each = (each * squared_norm(each.flatten(1, 2)).rsqrt().view(-1, 1, 1, 1)).nan_to_num(0)
        self.covariances[:, :2] = each[:, None]
