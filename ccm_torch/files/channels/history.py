"""Users' covariances from the past, read like any channel file."""

from pathlib import Path

import numpy as np

from ccm_torch.core.errors import InputError
from ccm_torch.files.channels.reader import ChannelFile, read_channel_file
from ccm_torch.files.containers.arrays import Array
from ccm_torch.nr.panel import Panel


def read_history(
    path: Path, panel: Panel, antenna_order: str, trials: int, at_least: bool = False
) -> tuple[Array, ChannelFile]:
    """(trials, antennas, antennas), from a file with one for each trial or one for all."""
    try:
        file = read_channel_file(path.expanduser(), panel, antenna_order=antenna_order)
    except InputError as error:
        wanted = f"a variable of shape (trials, {panel.size}, {panel.size})"
        raise InputError(
            f"--history takes {wanted}, and no --axes or --variable: {error}"
        ) from None
    if len(file.kept) not in (1, trials) and not (at_least and len(file.kept) > trials):
        raise InputError(f"--history {path} holds {len(file.kept)} trials, not {trials} or 1")
    # An all-zero entry is a user without a history, for whom all directions are alike.
    history = np.tile(np.eye(panel.size, dtype=complex), (len(file.kept), 1, 1))
    history[file.kept] = file.factors[:, 0].conj().mT @ file.factors[:, 0]
    return np.broadcast_to(history[:trials], (trials, panel.size, panel.size)), file
