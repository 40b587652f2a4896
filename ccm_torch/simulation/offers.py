"""What a base station has to go by when it sends data: a precoder, and the SINR that it expects."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ccm_torch.core.batch import Batch
from ccm_torch.core.linalg import eigh_descending, identity_like
from ccm_torch.methods.protocols import Estimate
from ccm_torch.nr.cqi import TYPICAL_OFFSET_DB, CqiScale, thresholds
from ccm_torch.nr.etype2 import etype2_report
from ccm_torch.nr.handset import summed_rates
from ccm_torch.nr.subbands import joint_choice, subband_means, subband_of
from ccm_torch.nr.type1 import pmi_ranges, precoders
from ccm_torch.nr.type2 import type2_beam
from ccm_torch.nr.ue import rounded
from ccm_torch.simulation.benchmarks import uplink
from ccm_torch.simulation.link import TABLE
from ccm_torch.simulation.scenario import Scenario
from ccm_torch.simulation.truth import Truth
from ccm_torch.simulation.users import Receiver

FILTER_RATES = 4  # from no filter on, each half the last
TYPE2_LAYERS = 2  # of Release 15; past that, enhanced Type II has fewer coefficients per layer


@dataclass(frozen=True)
class Offer(Batch):
    precoder: Tensor  # (trials, subbands or 1, antennas, layers) of norm 1; unused layers are 0
    layers: Tensor  # 0 where nothing is known
    sinr: Tensor  # that gives each layer the mean rate

    @classmethod
    def best(cls, ranks: Sequence[tuple[Tensor, Tensor]]) -> Self:
        """Of a precoder per rank, each with its layers' SINRs: the one whose MCS carries most."""
        most, best = None, None
        top = thresholds(TABLE, 0.0, ranks[0][1].device)[-1]
        for layers, (precoder, each) in enumerate(ranks, 1):
            sinr = each.clamp_min(0).log1p().mean((1, 2)).expm1().nan_to_num(0)
            rate = layers * (sinr / 10 ** (TYPICAL_OFFSET_DB / 10)).minimum(top).log1p()
            own = cls(pad(precoder, (0, len(ranks) - layers)), layers * (sinr > 0), sinr)
            most = rate if most is None else most
            best, most = own.where(rate > most, best or own), most.maximum(rate)
        assert best is not None
        return best

    @classmethod
    def from_estimate(cls, known: Estimate, snr: Tensor, max_layers: int) -> Self:
        """Ĉ's eigenvectors. `snr` turns each trial's Ĉ into SINRs."""
        values, vectors = known.subband_spectrum
        sinrs, ranks = values * snr[:, None, None], range(1, max_layers + 1)
        return cls.best([(vectors[..., :n] / n**0.5, sinrs[..., :n] / n) for n in ranks])

    def as_estimate(self) -> Estimate:
        """Of its first layer, in units of the SINR."""
        beams = self.precoder[..., :1]
        each = beams @ beams.mH * self.sinr.view(-1, 1, 1, 1)
        spectrum = self.sinr.view(-1, 1, 1).expand(-1, beams.shape[1], -1), beams
        return Estimate(each.mean(1), subband_covariance=each).with_subband_spectrum(*spectrum)


def layer_sinrs(responses: Tensor, precoder: Tensor, snr: float) -> Tensor:
    """Behind an MMSE receiver: (trials, subcarriers, layers)."""
    received = (
        responses @ precoder[:, subband_of(responses.shape[1], precoder.shape[1], precoder.device)]
    )
    gram = snr * received.mH @ received
    errors: Tensor = torch.linalg.inv_ex(gram + identity_like(gram[0])).inverse
    return 1 / errors.diagonal(dim1=2, dim2=3).real - 1


class CqiFilter:
    """A scheduler's running mean of the SINRs in dB, at the rate that has predicted them best."""

    def __init__(self) -> None:
        self.means: Tensor | None = None
        self.errors: Tensor | float = 0.0

    def __call__(self, sinr: Tensor) -> Tensor:
        level = sinr.clamp_min(1e-30).log()[:, None]
        rates = 0.5 ** torch.arange(FILTER_RATES, device=sinr.device)
        means = level.expand(-1, FILTER_RATES) if self.means is None else self.means
        self.errors = errors = self.errors + (level - means).square()
        self.means = means + rates * (level - means)
        return self.means.gather(1, errors.argmin(1, keepdim=True))[:, 0].exp()


class BenchmarkUsers:
    """UEs that measure all antennas, with the same flaws as those that answer a method."""

    def __init__(self, scenario: Scenario, trials: range, device: torch.device) -> None:
        self.scenario, self.settings, self.trials = scenario, scenario.settings, trials
        self.snr = 10 ** (self.settings.data_snr_db / 10)
        ones = torch.ones(len(trials), dtype=torch.float64, device=device)
        self.receiver, self.filter = Receiver(self.settings, trials, ones), CqiFilter()

    def report(self, truth: Truth) -> Offer:
        exact, measured = self.scenario.method == "perfect", truth.responses
        if not exact:
            measured = self.receiver.measure(measured, identity_like(truth.covariance))
        ranks = [(x, layer_sinrs(measured, x, self.snr)) for x in self._precoders(measured, truth)]
        offer = Offer.best(ranks)
        if exact:
            return offer
        layers = offer.layers.clamp_min(1)  # they share the power
        return replace(offer, sinr=self.filter(self._as_cqi(offer.sinr) * layers) / layers)

    def _as_cqi(self, sinr: Tensor) -> Tensor:
        sinr, table = sinr * self.receiver.jitter(), self.settings.cqi_table
        if not table:
            return rounded(sinr, self.settings.cqi_step_db)
        edges = thresholds(table, self.settings.cqi_offset_db, sinr.device)
        return CqiScale(table, sinr.device).middles[(sinr[:, None] >= edges).sum(1)]

    def _precoders(self, measured: Tensor, truth: Truth) -> Iterator[Tensor]:
        """For each rank in turn."""
        method, panel, most = self.scenario.method, self.scenario.panel, self.scenario.max_layers
        means = subband_means(
            measured.shape[1], self.scenario.reported_subbands or 1, measured.device
        )
        if method == "uplink":
            yield uplink(self.scenario, self.trials, truth)[:, None, :, None]
        elif method == "type1":
            for rank in range(1, most + 1):
                book = precoders(panel, rank).to(measured.device)
                rates = torch.cat([*summed_rates(measured, book, self.snr)], 1)
                yield book[joint_choice(means @ rates, pmi_ranges(panel, rank, 1)[3])]
        else:
            covariances = torch.einsum(
                "sf,tfua,tfub->tsab", means.to(measured), measured.conj(), measured
            )
            vectors = eigh_descending(covariances.flatten(0, 1))[1].view_as(covariances)
            for rank in range(1, 1 + (most if method == "perfect" else min(most, TYPE2_LAYERS))):
                targets = vectors[..., :rank]
                layers = [self._quantised(one, targets) for one in targets.unbind(3)]
                yield torch.stack(layers, 3) / rank**0.5

    def _quantised(self, target: Tensor, layers: Tensor) -> Tensor:
        method, panel, every = self.scenario.method, self.scenario.panel, layers.mT.flatten(1, 2)
        if method == "type2":
            return type2_beam(target[:, 0], panel, self.settings.type2_beams, every)[:, None]
        if method == "etype2":
            report = etype2_report(target, panel, self.settings.etype2_combination, every)
            return report.precoders(panel, target.shape[1])
        return target
