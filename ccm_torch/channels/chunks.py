"""A model's channels in the pieces in which they are drawn. Each depends on its fields alone."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from ccm_torch.channels.tr38901 import SPEED_OF_LIGHT, SUBCARRIERS, Drop, Link
from ccm_torch.core.devices import CPU
from ccm_torch.core.streams import Streams, derive_seed

CHUNK = 25  # Sionna's draws depend on the batch size, so it is the same for every study
TIMES_AT_ONCE = 4  # each takes Sionna some 20 MB per chunk
RAYLEIGH_RAYS = 32


def chunks_over(trials: range) -> list[range]:
    starts = range(trials.start - trials.start % CHUNK, trials.stop, CHUNK)
    return [range(start, start + CHUNK) for start in starts]


@dataclass(frozen=True)
class Snapshots:
    """Draws the responses H and then the factors F of each round."""

    link: Link
    seed: int
    purpose: str
    trials: range  # one chunk
    period_s: float | None = None  # None for the fixed channel
    count: int = 1

    @property
    def nbytes(self) -> int:
        rows = self.link.ue_antennas * (SUBCARRIERS if self.link.bandwidth_hz else 1)
        return 2 * 16 * self.count * CHUNK * rows * self.link.panel.size

    def draw(self) -> Iterator[Tensor]:
        for responses in self._responses():
            rows = responses.flatten(1, 2)
            yield responses
            yield torch.linalg.qr(rows, mode="r").R if rows.shape[1] > rows.shape[2] else rows

    def _responses(self) -> Iterator[Tensor]:
        link, rayleigh = self.link, self.link.model == "rayleigh"
        seed = derive_seed(self.seed, self.purpose, self.trials.start // CHUNK)
        if self.period_s is not None:
            users = self._rays() if rayleigh else Drop(link, CHUNK, seed)
            for rounds in torch.arange(self.count).double().split(TIMES_AT_ONCE):
                yield from users.at(rounds * self.period_s)
        elif rayleigh:
            streams = Streams(self.seed, self.purpose, self.trials, CPU)
            yield streams.normal(1, link.ue_antennas, link.panel.size)
        else:
            yield _chunk(link, seed)

    def _rays(self) -> "_Rays":
        link, streams = self.link, Streams(self.seed, "rays", self.trials, CPU)
        shape = (1, link.ue_antennas, link.panel.size, RAYLEIGH_RAYS)
        fastest = 2 * math.pi * link.speed_mps * link.carrier_hz / SPEED_OF_LIGHT
        return _Rays(
            streams.normal(*shape), fastest * (2 * math.pi * streams.uniform(*shape)).cos()
        )


@dataclass(frozen=True)
class Histories:
    """Draws the covariance of each trial's own rays at another carrier."""

    link: Link
    seed: int
    trials: range  # one chunk
    carrier_hz: float

    @property
    def nbytes(self) -> int:
        return 16 * CHUNK * self.link.panel.size**2

    def draw(self) -> Iterator[Tensor]:
        seed = derive_seed(self.seed, "channels", self.trials.start // CHUNK)
        yield Drop(self.link, CHUNK, seed).covariance_at(self.carrier_hz)


@dataclass(frozen=True)
class _Rays:
    """Clarke's model: each entry sums its own rays from all around, and correlates as J₀."""

    gains: Tensor
    dopplers: Tensor  # radians per second

    def at(self, seconds: Tensor) -> Tensor:
        return torch.stack([(self.gains * (1j * t * self.dopplers).exp()).sum(-1) for t in seconds])


@lru_cache(maxsize=16)
def _chunk(link: Link, seed: int) -> Tensor:
    return Drop(link, CHUNK, seed).first
