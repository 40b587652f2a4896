"""What bounds a GPU: the operations that a round launches, and its waits for the device."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

# An operation waits if the host needs a value or a shape from it, or a solver's error code.
WAITING_TAGS = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
CHECKED_SOLVERS = {
    "_linalg_check_errors",
    "_linalg_eigh",
    "_linalg_eigvals",
    "_linalg_svd",
    "linalg_eig",
    "linalg_matrix_exp",
    "linalg_pinv",
}
INDEXING = {"index", "index_put", "index_put_"}
# A copy to or from the host waits as well.
COPIES = {"cpu", "cuda", "tolist", "numpy", "__array__", "new_tensor"}
PLACING = {"to", "tensor", "as_tensor"}


@dataclass
class _Counts:
    waits: int = 0
    operations: int = 0


class _Operations(TorchDispatchMode):
    def __init__(self, counts: _Counts) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.counts = counts

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = func.overloadpacket.__name__, kwargs or {}
        if func._can_decompose():  # in inference mode, composite operations arrive whole
            with self:
                return func.decompose(*args, **kwargs)
        if name in INDEXING:
            waits = any(index is not None and index.dtype == torch.bool for index in args[1])
        else:
            tagged = not WAITING_TAGS.isdisjoint(func.tags) and not kwargs.get("output_size")
            waits = tagged or name in CHECKED_SOLVERS
        self.counts.waits += waits
        self.counts.operations += 1
        return func(*args, **kwargs)


class _Copies(TorchFunctionMode):
    """On the CPU these do nothing, so only the call shows them."""

    def __init__(self, counts: _Counts) -> None:
        self.counts = counts

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = func.__name__, kwargs or {}
        copies = name in COPIES
        if name in PLACING:
            given = [*args[1:], *kwargs.values()]
            copies = any(isinstance(one, torch.device | str) for one in given)
        elif name in ("__getitem__", "__setitem__") and isinstance(args[0], Tensor):
            indices = args[1] if isinstance(args[1], tuple) else (args[1],)
            copies = any(isinstance(index, list | np.ndarray) for index in indices)
        self.counts.waits += copies
        return func(*args, **kwargs)


def count_launches(work: Callable[[], object]) -> tuple[int, int]:
    """(waits, operations). Views count as operations. The CPU takes the same path as CUDA."""
    counts = _Counts()
    with _Copies(counts), _Operations(counts):
        work()
    return counts.waits, counts.operations
