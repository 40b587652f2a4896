"""A base station on disk: its settings and every pilot and report so far, as plain arrays."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from ccm_torch.core.errors import InputError
from ccm_torch.core.limits import MAX_FILE_BYTES
from ccm_torch.files.arrays import Array
from ccm_torch.files.atomic import atomic_write
from ccm_torch.files.text import check_file, check_unpacked_size

FORMAT_VERSION = 1


@dataclass(frozen=True)
class SavedState:
    method: str
    settings: dict[str, Any]
    batched: bool
    as_numpy: bool
    pilots: Array  # (rounds + 1, users, antennas, ports) as designed; the last is unanswered
    pmi: Array  # (rounds, users)
    cqi: Array
    received: Array
    historical_covariance: Array | None = None

    def write(self, path: Path) -> None:
        arrays = {name: item for name, item in vars(self).items() if isinstance(item, np.ndarray)}
        header = {name: item for name, item in vars(self).items() if name not in arrays}
        text = json.dumps(header | {"format_version": FORMAT_VERSION})
        with atomic_write(path) as stream:
            np.savez(stream, allow_pickle=False, header=text, **arrays)

    @classmethod
    def read(cls, path: Path) -> Self:
        check_file(path, MAX_FILE_BYTES)
        try:
            check_unpacked_size(path, MAX_FILE_BYTES)
            with path.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
                content = dict(archive)
            header = json.loads(str(content.pop("header")))
            if (version := header.pop("format_version")) > FORMAT_VERSION:
                raise InputError(f"{path} has format {version}, which needs a newer ccm_torch")
            state = cls(**header, **content)
            rounds, users = len(state.pilots) - 1, state.pilots.shape[1]
            if not state.pmi.shape == state.cqi.shape == state.received.shape == (rounds, users):
                raise ValueError("its reports do not match its pilots")
            return state
        except InputError:
            raise
        except Exception as error:  # the archive's checksums turn damage into one of many errors
            raise InputError(f"{path} is damaged or not a saved base station: {error}") from error
