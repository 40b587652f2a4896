"""The PMI of a report of rank 2 and up: the codeword with about the highest summed rate.

Every report is evaluated, at the highest rank that may occur, and those of rank 1 are masked.
Picking out the others would wait for the device, and make one trial's shapes depend on the rest.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ccm_torch.methods.model.record import Record
from ccm_torch.nr.catalogue import Catalogue
from ccm_torch.nr.rates import (
    Entries,
    MmseReceiver,
    as_columns,
    as_rows,
    layer_gradients,
    layer_gram,
    layers_of,
)

SHORTLIST = 16  # codewords per report: the reported one, and its strongest rivals
ASSUMED_SINR = 10.0  # per layer, where a CQI that is a gain does not tell it


@dataclass(frozen=True)
class Shortlists:
    """The codewords that each report is compared with. Trials and rounds share the first axis."""

    ranks: Tensor  # (reports, 1)
    sinr: Tensor  # (reports, 1), per layer; NaN where the CQI is a gain
    columns: Tensor  # `as_columns`, with the reported codeword first
    excluded: Tensor | float = 0.0  # (reports, 1, shortlist): −∞ for padding, else 0

    @classmethod
    def of_co_phases(cls, record: Record) -> Self:
        """For each subband, the reported i2 and the other one."""
        subbands, device = record.pmi.shape[2], record.pmi.device
        ranks, sinr = (
            x.repeat_interleave(subbands, 0).view(-1, 1) for x in (record.ri, record.sinr)
        )
        turn = 1j * (1 - 2 * (record.pmi.mT.reshape(-1, 1) % 2))
        phases = torch.cat([torch.ones_like(turn), turn], 1)[..., None, None]
        port, layer = (
            torch.arange(4, device=device)[:, None],
            torch.arange(record.max_rank, device=device),
        )
        amplitudes = (layer < ranks[..., None, None]) * (2.0 * ranks[..., None, None]).rsqrt()
        words = (phases * (1 - 2 * (layer // 2))).where(port % 2 == 1, 1.0)
        return cls(ranks, sinr, as_columns(words * (port // 2 == layer % 2) * amplitudes))

    @classmethod
    def spread_evenly(cls, catalogue: Catalogue, record: Record) -> Self:
        """Whatever the channel, so that each of them is as likely by chance."""
        ranks, length = record.ri.reshape(-1, 1), SHORTLIST
        ends = torch.full_like(catalogue.starts[:1], len(catalogue.precoders))
        counts = catalogue.starts.diff(append=ends)[ranks - 1]
        steps = torch.arange(length, device=ranks.device) * (counts // length | 1)
        words = catalogue.precoder(ranks, (record.pmi.reshape(-1, 1) + steps) % counts)
        columns = as_columns(words[..., : record.max_rank].to(torch.complex64))
        return cls(ranks, record.sinr.reshape(-1, 1), columns)

    @classmethod
    def strongest(cls, catalogue: Catalogue, record: Record, amplitudes: Tensor) -> Self:
        """The rivals that come nearest to winning in the chains that give these `amplitudes`."""
        ranks, sinr = record.ri.reshape(-1, 1), record.sinr.reshape(-1, 1)
        own = catalogue.index(ranks, record.pmi.reshape(-1, 1))
        book = catalogue.precoders[..., : record.max_rank].to(amplitudes.dtype)
        rows = _by_report(amplitudes, record.rounds)
        gain = _gains(layer_gram(layers_of(rows, as_columns(book[own]))))
        snr = sinr.nan_to_num(ASSUMED_SINR)[..., None] * ranks[..., None] / gain

        length = min(SHORTLIST, max(catalogue.counts[1:])) - 1
        chosen, leads = own, torch.zeros_like(sinr)
        for rank in range(2, record.max_rank + 1):
            grids = catalogue.sparse_grids(rank)
            rivals, lead = torch.cat(grids), _leads(book[..., :rank], grids, rows, snr)
            best = pad(lead.masked_fill_(rivals == own, 0), (0, length)).topk(length)
            chosen = torch.where(ranks == rank, rivals[best.indices % len(rivals)], chosen)
            leads = torch.where(ranks == rank, best.values, leads)
        excluded = pad(torch.where(leads > 0, 0.0, -torch.inf), (1, 0))[:, None]
        return cls(ranks, sinr, as_columns(book[torch.cat([own, chosen], 1)]), excluded)


def _leads(book: Tensor, grids: Sequence[Tensor], rows: Tensor, snr: Tensor) -> Tensor:
    """exp(rate) of each codeword, over that of a chain's best, in the chain where it is highest.

    So every chain gets its own best rival listed. Each searches one of the sparse `grids`.
    """
    leads = []
    for first, grid in enumerate(grids):
        scouts = slice(first % rows.shape[3], None, len(grids))
        gram = layer_gram(layers_of(rows[..., scouts, :], as_columns(book[grid])))
        errors = MmseReceiver(gram, snr[:, scouts]).error_product
        leads.append((errors.amin(2, keepdim=True) / errors).amax(1))
    return torch.cat(leads, 1)


class LayerFit:
    """logsumexp_m β (SINR_m − SINR₀) / SINR₀ to first order, for the SINR that gives each rate.

    Rates are compared at the SNR that would give the CQI if the layers did not interfere.
    """

    def __init__(self, lists: Shortlists, amplitudes: Tensor) -> None:
        self.lists, self.shape, ranks = lists, amplitudes.shape, lists.ranks
        rounds, sinr = len(ranks) // len(amplitudes), lists.sinr.nan_to_num(ASSUMED_SINR)
        self.layers = layers_of(_by_report(amplitudes, rounds), lists.columns)
        gram = layer_gram(self.layers)
        self.gain = _gains({key: values[..., 0] for key, values in gram.items()})
        self.snr = sinr * ranks / self.gain
        self.receiver = MmseReceiver(gram, self.snr[..., None])
        rates = self.receiver.summed_rate
        self.per_nat = ((1 + 1 / sinr) / ranks)[..., None]
        self.relative_leads = (rates - rates[..., :1]).mul_(self.per_nat)
        # An index stands for the gain that would give the same SINR at rank 1.
        reached, indexed = (rates[..., 0] / ranks).expm1() + 1e-4, ~lists.sinr.isnan()
        self.rate_share = (1 + 1 / reached) / ranks * indexed
        self.gains = self.by_chain((reached / self.snr).where(indexed, self.gain))

    def by_chain(self, values: Tensor) -> Tensor:
        """From (reports, chains, …) to (cases, chains, rounds, …)."""
        return values.reshape(self.shape[0], -1, *values.shape[1:]).transpose(1, 2)

    def terms(self, sharpness: Tensor, pull: Tensor) -> tuple[Tensor, Tensor]:
        """As for `BeamFit`."""
        (cases, rows, chains, _), sharpness = self.shape, sharpness.reshape(-1, 1, 1)
        logits = (self.relative_leads * sharpness).add_(self.lists.excluded)
        pull, per_nat = pull.mT.reshape(-1, chains), self.per_nat * sharpness
        weights = logits.softmax(2)
        largest, weights = weights.amax(2), weights.mul_(per_nat)
        weights[..., 0].addcmul_(pull, self.rate_share).sub_(per_nat[..., 0])
        slope, in_snr = self.receiver.slopes(weights.mul_(self.snr[..., None]))
        in_gain = (pull - in_snr.sum(2) / self.snr) / self.gain
        for layer in self.receiver.indices:
            slope[layer, layer][..., 0].add_(in_gain)
        parts = zip(layer_gradients(self.layers, slope), self.lists.columns, strict=True)
        total = reduce(Tensor.add_, (torch.bmm(part.flatten(1, 3), to.mT) for part, to in parts))
        both = total.view(torch.complex64).view(cases, -1, 2, rows, chains, total.shape[2] // 2)
        gradient = both[:, :, 0].add(both[:, :, 1], alpha=1j).permute(0, 2, 3, 1, 4)
        return self.by_chain(logits.amax(2) - largest.log()), gradient.reshape(self.shape)


def _by_report(amplitudes: Tensor, rounds: int) -> Tensor:
    """`as_rows` of (cases, rows, chains, rounds · beams), with the reports first."""
    return as_rows(amplitudes.unflatten(3, (rounds, -1)).permute(0, 3, 1, 2, 4).flatten(0, 1))


def _gains(gram: Entries) -> Tensor:
    return reduce(torch.add, [x for (row, column), x in gram.items() if row == column]) + 1e-9
