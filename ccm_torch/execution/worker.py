"""How a worker process starts. This module loads before torch does."""

import os
import shutil
import signal
import threading
import time

from ccm_torch.core.imports import hurried

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGUSR2")
PARENTS_SIGNALS = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]


def serve(parent: int, scratch: str, yielding: bool) -> None:
    """The parent decides when to stop. If it is killed outright, its workers tidy up and go."""
    for number in PARENTS_SIGNALS:
        signal.signal(number, signal.SIG_IGN)

    if yielding and hasattr(os, "nice"):
        os.nice(10)  # the process that drives a GPU needs a core at once

    def follow() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        shutil.rmtree(scratch, ignore_errors=True)
        os._exit(1)

    threading.Thread(target=follow, daemon=True).start()
    with hurried():
        import ccm_torch.execution.work  # noqa: F401
