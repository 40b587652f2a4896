"""The patent baseline (WO2017206527A1) that the paper compares with."""

import itertools
import math
from functools import reduce

import torch
from torch import Tensor

from ccm_torch.core.linalg import squared_norm
from ccm_torch.core.status import Status
from ccm_torch.methods.protocols import Context, Estimate, Report
from ccm_torch.nr.catalogue import Catalogue
from ccm_torch.nr.type1 import dft_beams

# The port space as a product of spaces that have a complete set of mutually unbiased bases.
PORT_FACTORS = {
    2: (2,),
    4: (2, 2),
    8: (2, 4),
    12: (2, 2, 3),
    16: (2, 2, 4),
    24: (2, 3, 4),
    32: (2, 4, 4),
}
# Symmetric binary matrices whose pairwise differences are invertible over GF(2).
_QUADRATIC_FORMS = {
    2: [[[0]], [[1]]],
    4: [[[0, 0], [0, 0]], [[1, 0], [0, 1]], [[0, 1], [1, 1]], [[1, 1], [1, 0]]],
}


def unbiased_bases(dimension: int) -> list[Tensor]:
    """The dimension + 1 mutually unbiased bases of dimension 2, 3 or 4, the identity first."""
    if dimension == 3:
        fourier = dft_beams(3, 1)
        turns = torch.outer(torch.arange(3), torch.arange(3).square()).double() / 3
    else:
        bits = dimension // 2
        fourier = reduce(torch.kron, [dft_beams(2, 1)] * bits)
        points = torch.tensor(list(itertools.product((0, 1), repeat=bits)))
        forms = torch.tensor(_QUADRATIC_FORMS[dimension])
        turns = torch.einsum("xi,sij,xj->sx", points, forms, points).double() / 4
    chirped = torch.exp(2j * math.pi * turns)[:, :, None] * fourier
    return [torch.eye(dimension, dtype=fourier.dtype), *chirped.contiguous()]


class BeamAverage:
    """Ĉ = (1/T) Σ_t η_t Q_t W_t W_tᴴ Q_tᴴ, for the band or for each subband."""

    STATE = ("total", "count", "first_cqi", "moved", "by_subband")
    SETTINGS = ()
    takes_higher_ranks = takes_subbands = takes_subband_ranks = True
    history_use = "none"

    def __init__(self, context: Context) -> None:
        trials, antennas, _ = context.first_pilot.shape
        self.context = context
        self.catalogue = Catalogue.of(context.ports, 1, context.first_pilot.device)
        self.total = context.first_pilot.new_zeros(trials, antennas, antennas)
        self.count = self.total.real.new_zeros(trials)
        self.first_cqi = torch.full_like(self.count, torch.nan)  # on the first pilot
        self.moved = self.count > 0
        subbands = context.settings.reported_subbands
        self.by_subband = self.total[:, None].repeat(1, subbands, 1, 1) if subbands else None

    def update(self, report: Report) -> Estimate:
        # Every report counts as if its pilot had the power of the first.
        scale = squared_norm(self.context.first_pilot) / squared_norm(report.pilot)
        if report.subband_pmi is None:
            weight = (report.cqi * scale.square()).where(report.received, 0.0)
            beams = report.pilot @ self._precoders(report, report.pmi[:, None])[:, 0]
            self.total = self.total + weight[:, None, None] * (beams @ beams.mH)
        else:
            assert self.by_subband is not None and report.subband_cqi is not None
            weight = report.subband_cqi * scale.square().where(report.received, 0.0)[:, None]
            beams = report.pilot[:, None] @ self._precoders(report, report.subband_pmi)
            self.by_subband = self.by_subband + weight[..., None, None] * (beams @ beams.mH)
            self.total = self.by_subband.mean(1)
        self.count = self.count + report.received
        self._compare_with_first(report)
        count = self.count.clamp_min(1)[:, None, None]
        each = None if self.by_subband is None else self.by_subband / count[:, None]
        return Estimate(
            self.total / count, self.moved * Status.MOVED.value, subband_covariance=each
        )

    def _precoders(self, report: Report, pmis: Tensor) -> Tensor:
        if report.ri is None:
            return self.context.codebook.T[pmis][..., None]
        return self.catalogue.precoder(report.ri[:, None], pmis)

    def _compare_with_first(self, report: Report) -> None:
        """Its own pilots come round again, and a fixed channel then gives the same CQI."""
        settings, first = self.context.settings, self.context.first_pilot
        if settings.ceq_db is not None or (settings.max_rank or 1) > 1:
            return
        again = report.received & (squared_norm(report.pilot - first) < 1e-12 * squared_norm(first))
        again = again if report.ri is None else again & (report.ri == 1)
        low, high = report.cqi_interval
        noise_db = 0.0 if settings.snr_db is None else 30 * 10 ** (-settings.snr_db / 20)
        rounding_db = 6.0 if settings.cqi_table else settings.cqi_step_db or 0.0
        leeway = 10 ** (min(1.0 + noise_db + rounding_db, 100) / 10)
        differs = (low > self.first_cqi * leeway) | (high < self.first_cqi / leeway)
        self.moved = self.moved | (again & differs)
        closed = (low > 0) & high.isfinite()
        self.first_cqi = report.cqi.where(again & closed & self.first_cqi.isnan(), self.first_cqi)


class UnbiasedBases:
    """Q_t = Q_1 (A ⊗ B), cycling through mutually unbiased bases, the last factor fastest."""

    STATE = ("answered",)
    SETTINGS = ()
    adapts_pilots = False

    def __init__(self, context: Context) -> None:
        self.first_pilot = context.first_pilot
        factors = [unbiased_bases(size) for size in PORT_FACTORS[context.ports.size]]
        mixers = [reduce(torch.kron, bases) for bases in itertools.product(*factors)]
        self.mixers = torch.stack(mixers).to(self.first_pilot.device)
        self.answered = torch.zeros_like(self.first_pilot[:, 0, 0], dtype=torch.int64)

    def next_pilot(self, estimate: Estimate, report: Report) -> Tensor:
        self.answered = self.answered + report.received
        return self.first_pilot @ self.mixers[self.answered % len(self.mixers)]
