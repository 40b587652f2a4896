"""Scratch files through which one process hands what it has drawn to others."""

import hashlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Protocol

import numpy as np
import torch
from torch import Tensor


class Part(Protocol):
    """Some input of a block that the CPU can make beforehand. Its `repr` tells it from others."""

    @property
    def nbytes(self) -> int:
        """At most."""

    def draw(self) -> Iterator[Tensor]:
        """The same tensors every time."""


@dataclass(frozen=True)
class Spool:
    """It only saves time: a part that it does not hold is drawn on the spot."""

    folder: Path | None = None

    def write(self, part: Part) -> None:
        path = self._path(part)
        unfinished = path.with_suffix(".tmp")
        try:
            with unfinished.open("wb") as stream:
                for tensor in part.draw():
                    np.save(stream, tensor.numpy(force=True))
            unfinished.replace(path)
        except OSError:  # a full disk need not end a study
            unfinished.unlink(missing_ok=True)

    def read(self, part: Part) -> Iterator[Tensor]:
        given = 0
        if self.folder is not None:
            with suppress(OSError):  # never written, or removed meanwhile
                for tensor in _tensors_in(self._path(part)):
                    yield tensor
                    given += 1
                return
        yield from islice(part.draw(), given, None)

    def discard(self, part: Part) -> None:
        self._path(part).unlink(missing_ok=True)

    def _path(self, part: Part) -> Path:
        assert self.folder is not None
        return self.folder / hashlib.sha256(repr(part).encode()).hexdigest()[:32]


def _tensors_in(path: Path) -> Iterator[Tensor]:
    """The file is closed in between, since a block reads from many in turn."""
    position, end = 0, path.stat().st_size
    while position < end:
        with path.open("rb") as stream:
            stream.seek(position)
            array, position = np.load(stream), stream.tell()
        yield torch.from_numpy(array)
