"""A UE as they are built: it picks rank and PMI by the summed rate, and rates the result."""

from collections.abc import Iterator
from functools import reduce

import torch
from torch import Tensor

from ccm_torch.nr.cqi import thresholds
from ccm_torch.nr.panel import Panel
from ccm_torch.nr.rates import MmseReceiver, as_columns, as_rows, layer_gram, layers_of
from ccm_torch.nr.type1 import precoders

ENTRIES_AT_ONCE = 2**22  # of H Q W, which a wide band has too many of to hold


class HandsetParts:
    """`snr` is the linear data SNR, and its CQI thresholds lie `offset_db` over Shannon's."""

    def __init__(
        self,
        ports: Panel,
        device: torch.device,
        *,
        max_rank: int,
        mode: int,
        snr: float,
        table: int | None,
        offset_db: float,
    ) -> None:
        self.snr = snr
        self.books = [precoders(ports, rank, mode).to(device) for rank in range(1, max_rank + 1)]
        self.thresholds = None if table is None else thresholds(table, offset_db, device)

    def ranks(self, measured: Tensor) -> range:
        """No more layers than antennas."""
        return range(1, min(len(self.books), measured.shape[2]) + 1)

    def cqi_index(self, rate_per_layer: Tensor, jitter: Tensor | float) -> Tensor:
        assert self.thresholds is not None
        sinr = (rate_per_layer.expm1().movedim(0, -1) * jitter).movedim(-1, 0)
        return (sinr[..., None] >= self.thresholds).sum(-1).double()


class Handset(HandsetParts):
    def report(
        self, measured: Tensor, jitter: Tensor | float = 1.0
    ) -> tuple[Tensor, Tensor, Tensor]:
        """PMI, CQI and rank, from its estimate of HQ: (trials, subcarriers, antennas, ports).

        The CQI is the index for the SINR exp(rate / rank) − 1, or without a table the gain ‖HQW‖².
        Interference multiplies that by `jitter`.
        """
        choices = [self._best(measured, self.books[rank - 1]) for rank in self.ranks(measured)]
        rates, indices, gains = (torch.stack(part, 1) for part in zip(*choices, strict=True))
        rate, chosen = rates.max(1, keepdim=True)
        pmi, rank = indices.gather(1, chosen)[:, 0], chosen[:, 0] + 1
        if self.thresholds is None:
            return pmi, gains.gather(1, chosen)[:, 0] * jitter, rank
        return pmi, self.cqi_index(rate[:, 0] / rank, jitter), rank

    def _best(self, measured: Tensor, book: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        total = reduce(torch.add, (x.sum(1) for x in summed_rates(measured, book, self.snr)))
        rate, pmi = total.max(1)
        gain = (measured @ book[pmi][:, None]).abs().square().sum((2, 3)).mean(1)
        return rate / measured.shape[1], pmi, gain


def summed_rates(measured: Tensor, book: Tensor, snr: float) -> Iterator[Tensor]:
    """Of each codeword's layers behind an MMSE receiver: (trials, some subcarriers, codewords)."""
    at_once = max(1, ENTRIES_AT_ONCE // (measured[:, 0, :, 0].numel() * book[:, 0].numel()))
    for band in measured.split(at_once, 1):
        layers = layers_of(as_rows(band.transpose(1, 2)), as_columns(book))
        yield MmseReceiver(layer_gram(layers), snr).summed_rate
