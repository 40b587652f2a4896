"""The 4-bit CQI (TS 38.214 tables 5.2.2.1-2 to -4), and the SINR that an index stands for."""

import torch
from torch import Tensor

TOP_INDEX = 15
TYPICAL_OFFSET_DB = 4.0  # of a UE's thresholds over Shannon's; open implementations span 0 to 8

# Indices 1 to 15 as bits per symbol and code rates over 1024.
_TABLE_1 = (
    (2, (78, 120, 193, 308, 449, 602)),
    (4, (378, 490, 616)),
    (6, (466, 567, 666, 772, 873, 948)),
)
_TABLES = {
    1: _TABLE_1,
    2: (
        (2, (78, 193, 449)),
        (4, (378, 490, 616)),
        (6, (466, 567, 666, 772, 873)),
        (8, (711, 797, 885, 948)),
    ),
    3: ((2, (30, 50)), *_TABLE_1),
}


def thresholds(table: int, offset_db: float, device: torch.device) -> Tensor:
    """The linear SINR at which each of the indices 1 to 15 begins."""
    efficiencies = [bits * rate / 1024 for bits, rates in _TABLES[table] for rate in rates]
    levels = [(2**efficiency - 1) * 10 ** (offset_db / 10) for efficiency in efficiencies]
    return torch.tensor(levels[:TOP_INDEX], dtype=torch.float64).to(device)


class CqiScale:
    """What a base station makes of an index. It is off by the UE's unknown offset."""

    def __init__(self, table: int, device: torch.device) -> None:
        inner = thresholds(table, TYPICAL_OFFSET_DB, device)
        self.edges = torch.cat([0 * inner[:1], inner, torch.inf * inner[:1]])
        # An open end counts as one more step of 6 dB.
        closed = torch.cat([inner[:1] / 4, inner, 4 * inner[-1:]])
        self.middles = (closed[:-1] * closed[1:]).sqrt()

    def interval(self, index: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The low end, the middle and the high end."""
        return self.edges[index], self.middles[index], self.edges[index + 1]
