"""The Type I codebooks of every rank in one table, so that a batch may mix ranks."""

from dataclasses import dataclass
from functools import cache
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ccm_torch.nr.panel import MAX_RANK, Panel
from ccm_torch.nr.type1 import pmi_ranges, precoders


@dataclass(frozen=True)
class Catalogue:
    """Mode 2 only renumbers the codewords of mode 1, so the methods need know mode 1 alone."""

    precoders: Tensor  # (codewords of all ranks, ports, ranks), in mode 1, padded with zeros
    starts: Tensor  # (ranks,): where each rank begins
    renumbering: Tensor  # (ranks, most codewords): from the UE's PMI to that of mode 1
    by_grid: Tensor  # the codewords of each rank, in the order of `sparse_grids`
    counts: tuple[int, ...]  # of the codewords of each rank

    @classmethod
    def of(cls, layout: Panel, mode: int, device: torch.device) -> Self:
        tables, counts = _tables(layout, mode)
        words, starts, renumbering, by_grid = (part.to(device) for part in tables)
        return cls(words, starts, renumbering, by_grid, counts)

    def in_mode_1(self, ri: Tensor, pmi: Tensor) -> Tensor:
        return self.renumbering[ri - 1, pmi]

    def index(self, ri: Tensor, pmi: Tensor) -> Tensor:
        return self.starts[ri - 1] + pmi

    def precoder(self, ri: Tensor, pmi: Tensor) -> Tensor:
        return self.precoders[self.index(ri, pmi)]

    def sparse_grids(self, rank: int) -> tuple[Tensor, ...]:
        """The rank's codewords in up to four parts, each with every fourth beam of the grid."""
        return self.by_grid.split_with_sizes(self.counts)[rank - 1].chunk(4)


@cache
@torch.inference_mode(False)  # a user's class may take gradients through what is cached
def _tables(layout: Panel, mode: int) -> tuple[tuple[Tensor, ...], tuple[int, ...]]:
    top = min(MAX_RANK, layout.size)
    books = [precoders(layout, rank) for rank in range(1, top + 1)]
    numbers = [
        torch.arange(len(book))
        if mode == 1 or rank > 2
        else (precoders(layout, rank, mode).flatten(1) @ book.flatten(1).mH).real.argmax(1)
        for rank, book in enumerate(books, 1)
    ]
    counts = tuple(map(len, books))
    starts = [sum(counts[:rank]) for rank in range(top)]
    tables = (
        torch.cat([pad(book, (0, top - book.shape[2])) for book in books]),
        torch.tensor(starts),
        torch.nn.utils.rnn.pad_sequence(numbers, batch_first=True),
        torch.cat([start + _by_grid(layout, rank) for rank, start in enumerate(starts, 1)]),
    )
    return tables, counts


def _by_grid(layout: Panel, rank: int) -> Tensor:
    i11, i12, _, _ = torch.cartesian_prod(*map(torch.arange, pmi_ranges(layout, rank, 1))).T
    return torch.argsort((i11 + 2 * i12) % 4, stable=True)
