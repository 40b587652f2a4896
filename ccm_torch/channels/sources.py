"""Channel sources. Each gives factors F, (trials, rows, antennas), with C = FᴴF at any scale."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self

import torch
from torch import Tensor

from ccm_torch.channels.tr38901 import draw_channels
from ccm_torch.core.streams import Streams, derive_seed
from ccm_torch.nr.panel import Panel

CHUNK = 25  # Sionna's draws depend on the batch size, so it is the same for every study


@dataclass(frozen=True)
class ModelSource:
    """Trial k's channel depends on the seed and k alone."""

    model: str
    seed: int
    panel: Panel
    ue_antennas: int
    carrier_hz: float
    speed_mps: float
    bandwidth_hz: float

    def only(self, trials: range) -> Self:
        return self

    def draw(self, trials: range, purpose: str = "channels") -> Tensor:
        if self.model == "rayleigh":
            streams = Streams(self.seed, purpose, trials, torch.device("cpu"))
            return streams.normal(self.ue_antennas, self.panel.size)
        numbers = range(trials.start // CHUNK, (trials.stop - 1) // CHUNK + 1)
        drawn = torch.cat([_chunk(self, purpose, number) for number in numbers])
        return drawn[trials.start % CHUNK :][: len(trials)]

    def history(self, trials: range) -> Tensor:
        """Channels seen earlier in the same cell: independent drops."""
        return self.draw(trials, "history")


@lru_cache(maxsize=64)
def _chunk(source: ModelSource, purpose: str, number: int) -> Tensor:
    channels = draw_channels(
        source.model,
        CHUNK,
        derive_seed(source.seed, purpose, number),
        panel=source.panel,
        ue_antennas=source.ue_antennas,
        carrier_hz=source.carrier_hz,
        speed_mps=source.speed_mps,
        bandwidth_hz=source.bandwidth_hz,
    )
    if channels.shape[1] > channels.shape[2]:
        channels = torch.linalg.qr(channels, mode="r").R
    return channels


@dataclass(frozen=True)
class FileSource:
    """The trials of a user's file, from `first` on."""

    factors: Tensor
    first: int = 0

    def only(self, trials: range) -> Self:
        """Cut down to what a worker needs for `trials`."""
        return replace(self, factors=self._rows(trials.start, trials.stop + 1), first=trials.start)

    def draw(self, trials: range) -> Tensor:
        return self._rows(trials.start, trials.stop)

    def history(self, trials: range) -> Tensor:
        """Each trial's successor in the file, never the trial itself."""
        return self._rows(trials.start + 1, trials.stop + 1)

    def _rows(self, start: int, stop: int) -> Tensor:
        return self.factors[(torch.arange(start, stop) - self.first) % len(self.factors)]


Source = ModelSource | FileSource
