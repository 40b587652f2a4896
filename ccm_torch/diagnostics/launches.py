"""What bounds a GPU: the operations that a round launches, and its waits for the device."""

from collections import Counter
from collections.abc import Callable
from typing import Any

from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

# On CUDA these read a number back from the device.
WAITING = ("_local_scalar_dense", "nonzero", "_linalg_eigh", "_linalg_svd", "_linalg_check_errors")
HOST_COPIES = ("cpu", "tolist", "numpy")


class _Operations(TorchDispatchMode):
    def __init__(self, counts: Counter[str]) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.counts = counts

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.counts[func.overloadpacket.__name__] += 1
        return func(*args, **kwargs or {})


class _HostCopies(TorchFunctionMode):
    def __init__(self, counts: Counter[str]) -> None:
        self.counts = counts

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.counts[func.__name__] += func.__name__ in HOST_COPIES
        return func(*args, **kwargs or {})


def count_launches(work: Callable[[], object]) -> tuple[int, int]:
    """(waits, operations). Views count as operations. The CPU takes the same path as CUDA."""
    counts: Counter[str] = Counter()
    with _HostCopies(counts), _Operations(counts):
        work()
    return sum(counts[name] for name in (*WAITING, *HOST_COPIES)), counts.total()
