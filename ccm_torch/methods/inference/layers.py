"""The likelihood of reports of rank 2 and up, which maximise a summed rate rather than a gain.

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

from ccm_torch.methods import tuning
from ccm_torch.methods.inference.record import Record
from ccm_torch.methods.protocols import Context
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

FAINTEST = 1e-4  # a floor on the SINR


@dataclass(frozen=True)
class Layers:
    """Arrays have trials and rounds together on their first axis."""

    ranks: Tensor  # (reports, 1)
    sinr: Tensor  # (reports, 1), per layer
    sinr_is_known: bool
    columns: Tensor  # the shortlists, `as_columns`, with the reported codeword first
    excluded: Tensor  # (reports, 1, shortlist): −∞ for padding, else 0

    @classmethod
    def of(
        cls, catalogue: Catalogue, record: Record, sinr_is_known: bool, received: Tensor
    ) -> Self:
        """With the shortlists that suit the chains' `received`."""
        ranks, sinr = record.ri.reshape(-1, 1), record.sinr.reshape(-1, 1)
        sinr = sinr if sinr_is_known else torch.full_like(sinr, tuning.ASSUMED_SINR)
        own = catalogue.index(ranks, record.pmi.reshape(-1, 1))
        book = catalogue.precoders[..., : record.max_rank].to(received.dtype)
        rows = _by_report(received[:, :, : tuning.SCOUTS], record.rounds)
        snr = sinr * ranks / _reported_gain(layer_gram(layers_of(rows, as_columns(book[own]))))

        length = min(tuning.SHORTLIST, max(catalogue.counts[1:])) - 1
        chosen, leads = own, torch.zeros_like(sinr)
        for rank in range(2, record.max_rank + 1):
            grids = catalogue.sparse_grids(rank)
            rivals, lead = torch.cat(grids), _leads(book[..., :rank], grids, rows, snr[..., None])
            best = pad(lead.masked_fill_(rivals == own, 0), (0, length)).topk(length)
            chosen = torch.where(ranks == rank, rivals[best.indices % len(rivals)], chosen)
            leads = torch.where(ranks == rank, best.values, leads)
        columns = as_columns(book[torch.cat([own, chosen], 1)])
        excluded = pad(torch.where(leads > 0, 0.0, -torch.inf), (1, 0))[:, None]
        return cls(ranks, sinr, sinr_is_known, columns, excluded)


def _leads(book: Tensor, grids: Sequence[Tensor], rows: Tensor, snr: Tensor) -> Tensor:
    """exp(rate) of each codeword, over that of a chain's best, in the chain where it is highest.

    So every chain gets its own best rival listed, and none can drift off unchecked.
    """
    leads = []
    for first, grid in enumerate(grids):
        scouts = slice(first, None, len(grids))
        gram = layer_gram(layers_of(rows[..., scouts, :], as_columns(book[grid])))
        errors = MmseReceiver(gram, snr[:, scouts]).error_product
        leads.append((errors.amin(2, keepdim=True) / errors).amax(1))
    return torch.cat(leads, 1)


def layered_merits(
    context: Context, rank: int, received: Tensor, sinr: Tensor
) -> tuple[Tensor, Tensor]:
    """What a UE would report at that rank, on all codewords, as `LayeredFit` takes it.

    `received` is (trials, rows, cases, ports). Gives each codeword's merit as a share of the best
    one's, (codewords, trials, cases), and the gain for the best one's CQI.
    """
    catalogue, indexed = context.catalogue, bool(context.settings.cqi_table)
    book = catalogue.precoders.split_with_sizes(catalogue.counts)[rank - 1][..., :rank]
    gram = layer_gram(layers_of(as_rows(received), as_columns(book.to(received.dtype))))
    gains = reduce(torch.add, [gram[layer, layer] for layer in range(rank)]) + 1e-9
    sinr = (sinr if indexed else torch.full_like(sinr, tuning.ASSUMED_SINR))[..., None]
    snr = sinr * rank / gains.amax(2, keepdim=True)
    rates = MmseReceiver(gram, snr).summed_rate / rank
    best, chosen = rates.max(2, keepdim=True)
    gain = best.expm1().clamp_min(FAINTEST) / snr if indexed else gains.gather(2, chosen)
    return ((rates - best) * (1 + 1 / sinr)).exp().permute(2, 0, 1), gain[..., 0]


class LayeredFit:
    """One evaluation. The CQI's term needs `gains` before its share of the gradient is known.

    Rates are compared at the SNR that would give the CQI if the layers did not interfere.
    """

    def __init__(self, layers: Layers, received: Tensor, gains: Tensor, sharpness: Tensor) -> None:
        """`gains` are those of rank 1, and `sharpness` is β per trial and round."""
        (trials, chains, rounds), ranks = gains.shape, layers.ranks
        self.layers, self.shape, self.layered = layers, received.shape, ranks > 1
        self.amplitudes = layers_of(_by_report(received, rounds), layers.columns)
        gram = layer_gram(self.amplitudes)
        self.gain = _reported_gain(gram)
        self.snr = layers.sinr * ranks / self.gain
        self.receiver = MmseReceiver(gram, self.snr[..., None])
        rates = self.receiver.summed_rate
        per_nat = sharpness.reshape(-1, 1) * (1 + 1 / layers.sinr) * self.layered / ranks
        self.per_nat = per_nat[..., None]
        self.logits = torch.addcmul(layers.excluded, rates - rates[..., :1], self.per_nat)

        own, self.rate_share = self.gain, torch.zeros_like(self.gain)
        if layers.sinr_is_known:  # the gain that would give the same SINR at rank 1
            sinr = (rates[..., 0] / ranks).expm1().clamp_min(FAINTEST)
            own, self.rate_share = sinr / self.snr, (1 + 1 / sinr) / ranks
        self.gains = torch.where(
            self.layered.view(trials, 1, rounds), own.view(trials, rounds, chains).mT, gains
        ).contiguous()

    @property
    def energy(self) -> Tensor:
        """Of the PMIs, per chain."""
        energies = self.logits.logsumexp(2).where(self.layered, 0.0)
        return energies.view(self.shape[0], -1, self.shape[2]).sum(1)

    def gradient(self, pull: Tensor) -> Tensor:
        """Half that of the energy, with `pull` its slope in each log gain."""
        trials, rows, chains, _ = self.shape
        pull = pull.mT.reshape(-1, chains) * self.layered
        weights = self.logits.softmax(2).mul_(self.per_nat)
        weights[..., 0].addcmul_(pull, self.rate_share).sub_(self.per_nat[..., 0])
        slope, in_snr = self.receiver.slopes(weights.mul_(self.snr[..., None]))
        in_gain = (pull - in_snr.sum(2) / self.snr) / self.gain
        for layer in self.receiver.indices:
            slope[layer, layer][..., 0].add_(in_gain)
        parts = zip(layer_gradients(self.amplitudes, slope), self.layers.columns, strict=True)
        total = reduce(Tensor.add_, (torch.bmm(part.flatten(1, 3), to.mT) for part, to in parts))
        both = total.view(torch.complex64).view(trials, -1, 2, rows, chains, total.shape[2] // 2)
        gradient = both[:, :, 0].add(both[:, :, 1], alpha=1j)
        return gradient.permute(0, 2, 3, 1, 4).reshape(self.shape)


def _by_report(received: Tensor, rounds: int) -> Tensor:
    """`as_rows` of (trials, rows, chains, rounds · ports), with the reports first."""
    return as_rows(received.unflatten(3, (rounds, -1)).permute(0, 3, 1, 2, 4).flatten(0, 1))


def _reported_gain(gram: Entries) -> Tensor:
    gains = [values[..., 0] for (row, column), values in gram.items() if row == column]
    return reduce(torch.add, gains) + 1e-9
