"""The numeric arrays inside dictionaries, structs, cells and lists."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ccm_torch.core.limits import MAX_FILE_BYTES, check_limit

Array = NDArray[Any]
PARTS = (("real", "imag"), ("re", "im"), ("r", "i"))


@dataclass(frozen=True)
class Leaf:
    name: str
    array: Array | None  # None for a collection whose members differ in shape
    stacked: bool = False  # its first axis runs over a collection
    gaps: bool = False  # some members were empty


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
    """A member that is empty, as MATLAB leaves a lost report, becomes NaN."""
    found: dict[str, dict[int, Array | None]] = {}
    for place, member in enumerate(members):
        for leaf in leaves(name, member):
            if leaf.array is None or leaf.array.size:
                found.setdefault(leaf.name, {})[place] = leaf.array
    for key, parts in found.items():
        shape, *others = {None if part is None else part.shape for part in parts.values()}
        if others or shape is None:
            yield Leaf(key, None, stacked=True)
        else:
            blank = np.broadcast_to(np.nan, shape)
            arrays: list[Any] = [parts.get(place, blank) for place in range(len(members))]
            check_limit(f"bytes of '{key}'", 8 * blank.size * len(members), MAX_FILE_BYTES)
            yield Leaf(key, np.stack(arrays), stacked=True, gaps=len(parts) < len(members))
