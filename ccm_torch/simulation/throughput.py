"""The data that a base station gets through, net of its pilots."""

import math

import torch
from torch import Tensor

from ccm_torch.methods.precoding import subband_precoders
from ccm_torch.methods.protocols import Estimate
from ccm_torch.nr.resources import SLOT_MS, pilot_share
from ccm_torch.simulation.link import Link
from ccm_torch.simulation.offers import Offer, layer_sinrs
from ccm_torch.simulation.scenario import Scenario
from ccm_torch.simulation.scores import user_sinrs
from ccm_torch.simulation.truth import Truth

MOST_SLOTS = 20  # that are played of a round, over which the channel stands anyway


def pilot_cost(scenario: Scenario) -> float:
    """The share of the downlink. A benchmark's pilot serves everyone."""
    settings = scenario.settings
    if scenario.pairing is None:
        sends = scenario.method not in ("perfect", "uplink")
        return pilot_share(sends * scenario.panel.size / scenario.report_every, scenario.period_ms)
    pilots = math.ceil(
        max(settings.active_users, settings.cell_users or 1) / settings.users_per_pilot
    )
    return pilot_share(pilots * settings.ports, scenario.period_ms)


class Downlink:
    """Serves each user alone, or those of a cell at once with a layer each."""

    def __init__(self, scenario: Scenario, trials: range) -> None:
        self.settings, self.max_layers = scenario.settings, scenario.max_layers
        self.snr, self.link = (
            10 ** (self.settings.data_snr_db / 10),
            Link(self.settings.seed, trials),
        )
        self.slots = min(math.ceil(scenario.period_ms / SLOT_MS), MOST_SLOTS)
        self.left = 1 - pilot_cost(scenario)

    def by_estimate(
        self, truth: Truth, known: Estimate, trace: Tensor, served: Tensor
    ) -> dict[str, Tensor]:
        """`trace` is that of the channel which the UEs report on."""
        # An index is an SINR already.
        snr = (1.0 if self.settings.cqi_table else self.snr) / trace * served
        if self.settings.cell_users:
            return self._to_cells(truth, known, snr)
        return self.by_offer(truth, Offer.from_estimate(known, snr, self.max_layers))

    def by_offer(self, truth: Truth, offer: Offer) -> dict[str, Tensor]:
        if self.settings.cell_users:
            return self._to_cells(truth, offer.as_estimate(), (offer.layers > 0).double())
        sinr = layer_sinrs(truth.responses, offer.precoder, self.snr)
        return self._sent(offer.sinr, sinr, offer.layers)

    def _to_cells(self, truth: Truth, known: Estimate, snr: Tensor) -> dict[str, Tensor]:
        users = self.settings.cell_users or 1
        beams, covariances = known.by_subband(known.subband_spectrum[0].shape[1])
        covariances = covariances * snr.view(-1, 1, 1, 1)
        precoder = subband_precoders(self.settings.precoder, beams, covariances, users, self.snr)
        each = precoder.repeat_interleave(users, 0)
        gains = (each.conj() * (covariances @ each)).real.sum(2).clamp_min(0) / users
        own = (gains * torch.eye(users, device=snr.device).repeat(len(precoder), 1)[:, None]).sum(2)
        believed = (own / (1 + gains.sum(2) - own)).log1p().mean(1).expm1()
        sinr = user_sinrs(truth, precoder, self.snr)[..., None]
        row = self._sent(believed, sinr, (believed > 0).long())
        return row | {
            "throughput": row["throughput"].view(-1, users).sum(1).repeat_interleave(users)
        }

    def _sent(self, believed: Tensor, sinr: Tensor, layers: Tensor) -> dict[str, Tensor]:
        bits, errors = self.link.send(believed, sinr, layers, self.slots)
        return {"throughput": self.left * bits, "block_errors": errors, "layers": layers.double()}
