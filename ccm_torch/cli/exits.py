"""How a command ends: one line and an exit status, never a traceback for a known cause."""

import signal
import sys
from collections.abc import Callable
from typing import Any

from ccm_torch.core.errors import InputError, RunError


class _Terminated(BaseException):
    pass


def _terminate(*_: Any) -> None:
    raise _Terminated


def exit_status(command: Callable[[], int | None]) -> int:
    """0 for success, 1 for a run that failed, 2 for bad input, 128 + n after signal n."""
    previous = signal.signal(signal.SIGTERM, _terminate)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")  # batch jobs often run in an ASCII locale
    try:
        return command() or 0
    except (InputError, OSError) as error:
        return _say(f"error: {error}", 2)
    except RunError as error:
        return _say(f"error: {error}", 1)
    except (KeyboardInterrupt, _Terminated) as stop:
        number = signal.SIGTERM if isinstance(stop, _Terminated) else signal.SIGINT
        return _say("stopped; a study keeps its finished blocks and resumes", 128 + number)
    finally:
        signal.signal(signal.SIGTERM, previous)


def _say(message: str, status: int) -> int:
    print("ccm:", " ".join(message.split()), file=sys.stderr)
    return status
