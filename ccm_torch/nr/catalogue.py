"""The Type I codebooks of every rank in one table, so that a batch may mix ranks."""

from dataclasses import dataclass
from functools import cache
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ccm_torch.nr.panel import MAX_RANK, Panel
from ccm_torch.nr.type1 import precoders


@dataclass(frozen=True)
class Catalogue:
    """Mode 2 only renumbers the codewords of mode 1, so the methods need know mode 1 alone."""

    precoders: Tensor  # (codewords of all ranks, ports, ranks), in mode 1, padded with zeros
    ranks: Tensor  # of each
    starts: Tensor  # (ranks + 1,): where each rank begins
    renumbering: Tensor  # (ranks, most codewords): from the UE's PMI to that of mode 1

    @classmethod
    def of(cls, layout: Panel, mode: int, device: torch.device) -> Self:
        return cls(*(part.to(device) for part in _tables(layout, mode)))

    def in_mode_1(self, ri: Tensor, pmi: Tensor) -> Tensor:
        return self.renumbering[ri - 1, pmi]

    def precoder(self, ri: Tensor, pmi: Tensor) -> Tensor:
        return self.precoders[self.starts[ri - 1] + pmi]


@cache
def _tables(layout: Panel, mode: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    top = min(MAX_RANK, layout.size)
    books = [precoders(layout, rank) for rank in range(1, top + 1)]
    numbers = [
        torch.arange(len(book))
        if mode == 1 or rank > 2
        else (precoders(layout, rank, mode).flatten(1) @ book.flatten(1).mH).real.argmax(1)
        for rank, book in enumerate(books, 1)
    ]
    counts = torch.tensor([len(book) for book in books])
    return (
        torch.cat([pad(book, (0, top - book.shape[2])) for book in books]),
        torch.arange(1, top + 1).repeat_interleave(counts),
        pad(counts.cumsum(0), (1, 0)),
        torch.nn.utils.rnn.pad_sequence(numbers, batch_first=True),
    )
