"""Errors that reach the user as one line."""

import difflib
import importlib
import re
from collections.abc import Iterable
from types import ModuleType


class InputError(ValueError):
    """A setting, file or report that cannot be used. The message names the cause."""


class InputWarning(UserWarning):
    """Input that can be right as it was read, but seldom is."""


class RunError(RuntimeError):
    """A run that could not finish. Its finished blocks are kept."""


def number_hint(text: object) -> str:
    """Why text that a reader would take for a number is none."""
    if re.search(r"(^|=)[\s\"']*[+-]?\d+([\s'’,]|\.\d+[.,])\d[\d\s'’.,\"]*$", str(text)):
        return "; give one number, with no comma and no thousands separator"
    if re.search(r"[^\S \t\n]", str(text)):
        return "; it has a no-break space, which must be an ordinary one"
    return "; only straight quotes will do" if re.search("[“”„‘’]", str(text)) else ""


def unknown_name(kind: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a misspelt name, with the nearest valid one."""
    choices = list(known)
    nearest = difflib.get_close_matches(name, choices, n=1, cutoff=0)
    hint = f"; did you mean '{nearest[0]}'?" if nearest else ""
    listing = f" (valid: {', '.join(choices)})" if 0 < len(choices) <= 12 else ""
    return InputError(f"unknown {kind} '{name}'{hint}{listing}")


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or name the extra that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"this needs {module}, from the '{extra}' extra: pip install 'ccm-torch[{extra}]'"
        ) from error
