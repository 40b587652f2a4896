"""The numeric arrays inside dictionaries, structs, cells and lists."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
PARTS = (("real", "imag"), ("re", "im"), ("r", "i"))


@dataclass(frozen=True)
class Leaf:
    name: str
    array: Array | None  # None for a collection whose members differ in shape
    stacked: bool = False  # its first axis runs over a collection


def leaves(name: str, value: Any) -> Iterator[Leaf]:
    """A collection whose members have equal shapes becomes one array."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield from leaves(f"{name}/{key}" if name else str(key), item)
    elif isinstance(value, list | tuple):
        yield from _stacked(name, list(value))
    elif isinstance(value, np.ndarray):
        fields = value.dtype.names
        if value.dtype.kind in "biufc":
            yield Leaf(name, value)
        elif fields in PARTS and not value.dtype.hasobject:
            assert fields is not None
            yield Leaf(name, value[fields[0]] + 1j * value[fields[1]])
        elif fields and value.size == 1:
            yield from leaves(name, {key: value[key].flat[0] for key in fields})
        elif fields:
            yield from _stacked(
                name, [{key: one[key] for key in fields} for one in value.ravel("F")]
            )
        elif value.dtype.hasobject:
            yield from _stacked(name, list(value.ravel("F")))


def _stacked(name: str, members: list[Any]) -> Iterator[Leaf]:
    found: dict[str, list[Array | None]] = {}
    for member in members:
        for leaf in leaves(name, member):
            found.setdefault(leaf.name, []).append(leaf.array)
    for key, parts in found.items():
        arrays = [part for part in parts if part is not None]
        alike = len(arrays) == len(members) and len({array.shape for array in arrays}) == 1
        yield Leaf(key, np.stack(arrays) if alike else None, stacked=True)
