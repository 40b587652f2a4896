"""Random numbers with one stream per trial."""

import math
import zlib
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

# SplitMix64 (Steele, Lea and Flood, 2014), with its constants as signed 64-bit integers.
_INCREMENT = 0x9E3779B97F4A7C15 - 2**64
_MULTIPLIERS = (0xBF58476D1CE4E5B9 - 2**64, 0x94D049BB133111EB - 2**64)


def _fold(bits: Tensor, shift: int) -> Tensor:
    return bits ^ ((bits >> shift) & ((1 << 64 - shift) - 1))


def _splitmix(keys: Tensor, positions: Tensor) -> Tensor:
    bits = keys + (positions + 1) * _INCREMENT
    bits = _fold(bits, 30) * _MULTIPLIERS[0]
    return _fold(_fold(bits, 27) * _MULTIPLIERS[1], 31)


def derive_seed(seed: int, purpose: str, *indices: int) -> int:
    """A 63-bit seed that is independent for each purpose and index."""
    sequence = np.random.SeedSequence(seed, spawn_key=(zlib.crc32(purpose.encode()), *indices))
    return int(sequence.generate_state(1, np.uint64)[0]) >> 1


class Streams:
    """Draws of shape (trials, ...) in which trial k's numbers depend on the seed and k alone.

    A torch generator fills a batch in sequence and differs between CPU and CUDA. A counter-based
    stream gives a trial the same numbers in any batch and on any device.
    """

    STATE = ("position",)

    def __init__(self, seed: int, purpose: str, trials: range, device: torch.device) -> None:
        indices = torch.arange(trials.start, trials.stop, device=device)
        self._keys = _splitmix(torch.full_like(indices, derive_seed(seed, purpose)), indices)
        self.position = 0

    def _bits(self, shape: Sequence[int]) -> Tensor:
        start, self.position = self.position, self.position + math.prod(shape)
        positions = torch.arange(start, self.position, device=self._keys.device)
        return _splitmix(self._keys[:, None], positions).reshape(-1, *shape)

    def uniform(self, *shape: int) -> Tensor:
        """float64, uniform on (0, 1)."""
        return ((self._bits(shape) & (2**52 - 1)).double() + 0.5) * 2.0**-52

    def integers(self, count: int, *shape: int) -> Tensor:
        """Uniform on 0 … count − 1."""
        return (self.uniform(*shape) * count).long()

    def normal(self, *shape: int, dtype: torch.dtype = torch.complex128) -> Tensor:
        """Circular complex Gaussian of unit variance."""
        bits, real = self._bits(shape), dtype.to_real()
        radius = ((bits & (2**32 - 1)) + 1).to(real).mul_(2.0**-32).log_().neg_().sqrt_()
        angle = (bits >> 32).to(real).mul_(2 * math.pi * 2.0**-32)
        return torch.complex(radius * angle.cos(), radius * angle.sin())
