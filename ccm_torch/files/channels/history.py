"""Users' covariances from the past, from a file."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ccm_torch.core.errors import InputError
from ccm_torch.files.channels.reader import AllZeroError, read_channel_file
from ccm_torch.methods.settings import HistorySettings
from ccm_torch.nr.panel import Panel


@dataclass(frozen=True)
class History:
    covariance: Tensor  # (trials, antennas, antennas), at its own carrier; zero where there is none
    warnings: tuple[str, ...]
    reading: str = ""  # how a file was understood
    digest: str = ""


def read_history(
    settings: HistorySettings,
    panel: Panel,
    trials: int,
    at_least: bool = False,
    names: tuple[str, ...] = (),
) -> History:
    """From a file with the past of each trial, or one for all. Its rounds are averaged."""
    path = Path(str(settings.history)).expanduser()
    name, axes, order = settings.history_variable, settings.history_axes, settings.antenna_order
    try:
        file = read_channel_file(
            path, panel, variable=name, axes=axes, antenna_order=order, gaps=True
        )
    except AllZeroError:
        none = torch.zeros(1, panel.size, panel.size, dtype=torch.complex128).expand(trials, -1, -1)
        return History(none, tuple(absences(none)), f"{path.name}: all zero")
    except InputError as error:
        raise InputError(f"--history {_own_flags(str(error))}") from None
    rows, count = file.factors.reshape(len(file.factors), -1, panel.size), len(file.kept)
    history = np.zeros((count + 1, panel.size, panel.size), complex)  # the last is for strangers
    history[:-1][file.kept] = rows.conj().mT @ rows
    warnings, reading = [*map(_own_flags, file.warnings)], file.reading
    known = {name.casefold(): place for place, name in enumerate(file.trial_names[:count])}
    if (places := [known.get(name.casefold(), count) for name in names]) and min(places) < count:
        history, reading = history[places], f"{reading}, by name"
        strangers = [name for name, place in zip(names, places, strict=True) if place == count]
        warnings += [f"the history does not name {', '.join(strangers[:8])}"] * bool(strangers)
    elif count in (1, trials) or (at_least and count > trials):
        history = history[: min(count, trials)]
        warnings += ["the history names other users, and is taken in order"] * bool(known and names)
    else:
        raise InputError(
            f"--history holds {count} trials, not {trials}{' or 1' * (trials > 1)}: {reading}; "
            + ("it names other users" if known else _own_flags("name any 'round' in --axes"))
        )
    covariance = torch.tensor(history).expand(trials, -1, -1)
    return History(covariance, (*warnings, *absences(covariance)), reading, file.digest)


def _own_flags(message: str) -> str:
    return re.sub("--(axes|variable)", r"--history-\1", message)


def absences(covariance: Tensor) -> Iterator[str]:
    if count := int((~covariance.flatten(1).any(1)).sum()):
        yield f"{count} of {len(covariance)} histories are all zero, so those users go without one"
