"""Users' covariances from the past, for studies, logs and stations alike."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ccm_torch.core.errors import InputError
from ccm_torch.core.linalg import hermitian, squared_norm
from ccm_torch.files.channels.reader import AllZeroError, read_channel_file
from ccm_torch.files.channels.review import SAMPLE, layout_warnings
from ccm_torch.methods.history import proper_spectrum
from ccm_torch.methods.settings import WIDEST_DUPLEX, HistorySettings
from ccm_torch.nr.panel import Panel


@dataclass(frozen=True)
class History:
    covariance: Tensor  # (trials, antennas, antennas), at its own carrier; zero where there is none
    warnings: tuple[str, ...]
    reading: str = ""  # how a file was understood
    digest: str = ""


def read_history(
    settings: HistorySettings, panel: Panel, trials: int, at_least: bool = False
) -> History:
    """From a file with one covariance for each trial, or one for all."""
    path = Path(str(settings.history)).expanduser()
    try:
        file = read_channel_file(path, panel, antenna_order=settings.antenna_order)
    except AllZeroError:
        none = torch.zeros(1, panel.size, panel.size, dtype=torch.complex128).expand(trials, -1, -1)
        return History(none, tuple(_absences(none)), f"{path.name}: all zero")
    except InputError as error:
        wanted = f"a variable of shape (trials, {panel.size}, {panel.size})"
        raise InputError(
            f"--history takes {wanted}, and no --axes or --variable: {error}"
        ) from None
    if len(file.kept) not in (1, trials) and not (at_least and len(file.kept) > trials):
        raise InputError(f"--history {path} holds {len(file.kept)} trials, not {trials} or 1")
    history = np.zeros((len(file.kept), panel.size, panel.size), complex)
    history[file.kept] = file.factors[:, 0].conj().mT @ file.factors[:, 0]
    covariance = torch.tensor(history[:trials]).expand(trials, -1, -1)
    return History(covariance, (*file.warnings, *_absences(covariance)), file.reading, file.digest)


def given_history(covariance: Tensor, panel: Panel) -> History:
    """From an array, with the warnings that a file would get."""
    if covariance.shape[1:] != (panel.size, panel.size):
        raise InputError(f"historical_covariance must be {panel.size} × {panel.size}")
    warnings = [*_absences(covariance)]
    if (squared_norm(covariance - covariance.mH) > 1e-6 * squared_norm(covariance)).any():
        warnings.append("historical_covariance is not Hermitian, as HᴴH would be")
    sample = hermitian(covariance[:SAMPLE].cpu()).flatten(1)
    sample = sample[sample.any(1)].view(torch.float64).unique(dim=0).view(covariance.dtype)
    if len(sample):
        values, vectors = proper_spectrum(sample.view(-1, panel.size, panel.size))
        warnings += layout_warnings((values.sqrt()[..., None] * vectors.mH).numpy(), panel, "vhp")
    return History(covariance, tuple(warnings))


def carrier_warnings(settings: HistorySettings) -> Iterator[str]:
    """For channels that do not tell their carrier. A default that can be right gets a warning."""
    if settings.history_carrier_ghz and not settings.carrier_ghz:
        need = "--history-carrier-ghz needs the downlink's --carrier-ghz"
        if not 1 / WIDEST_DUPLEX < settings.carrier_ratio < WIDEST_DUPLEX:
            raise InputError(need)
        yield f"{need}; {settings.value_of('carrier_ghz')} GHz is assumed"


def _absences(covariance: Tensor) -> Iterator[str]:
    if count := int((~covariance.flatten(1).any(1)).sum()):
        yield f"{count} of {len(covariance)} histories are all zero, so those users go without one"
