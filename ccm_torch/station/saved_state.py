"""A base station on disk, as plain arrays: its settings, its state, and its rounds so far."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ccm_torch.core.errors import InputError
from ccm_torch.core.limits import MAX_FILE_BYTES
from ccm_torch.files.atomic import atomic_write
from ccm_torch.files.containers.arrays import Array
from ccm_torch.files.containers.text import check_file, check_unpacked_size
from ccm_torch.nr.feedback import Feedback
from ccm_torch.station.migrations import migrated

FORMAT_VERSION = 4
REPORT_FIELDS = {"pmi": "pmi", "cqi": "cqi", "received": "received", "ri": "ranks"}  # of a Feedback
SUBBAND_FIELDS = ("subband_pmi", "subband_cqi")
_STATE = "state/"


@dataclass(frozen=True)
class SavedState:
    """Format 1 has no `state`, and is replayed. A tracker has no rounds but in its state."""

    method: str
    settings: dict[str, Any]
    batched: bool
    as_numpy: bool
    pilots: Array  # (rounds + 1, users, antennas, ports) as designed; the last is unanswered
    pmi: Array  # (rounds, users)
    cqi: Array
    received: Array
    historical_covariance: Array | None = None
    ri: Array | None = None  # format 2 has 0 in a round that came without ranks
    powers: Array | None = None  # (rounds + 1, users), as sent; None where format 2 has lost them
    rounds: int | None = None  # all, kept or not
    site: dict[str, Any] | None = None
    state: dict[str, Tensor] = field(default_factory=dict)
    subband_pmi: Array | None = None  # (rounds, users, subbands)
    subband_cqi: Array | None = None
    first_pilot: Array | None = None  # as given; up to format 3 that is what went out

    @property
    def reports(self) -> list[Feedback]:
        ranks = np.ones_like(self.pmi) if self.ri is None else self.ri
        by_subband = (x for x in (self.subband_pmi, self.subband_cqi) if x is not None)
        return [*map(Feedback.of, self.pmi, self.cqi, self.received, ranks, *by_subband)]

    def write(self, path: Path) -> None:
        arrays = {name: item for name, item in vars(self).items() if isinstance(item, np.ndarray)}
        header = {name: item for name, item in vars(self).items() if name not in [*arrays, "state"]}
        arrays |= {_STATE + name: values.numpy(force=True) for name, values in self.state.items()}
        # Products round differently in another memory order, and adaptive pilots amplify that.
        orders = {name: values.dim_order() for name, values in self.state.items()}
        text = json.dumps(header | {"orders": orders, "format_version": FORMAT_VERSION})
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
            tensors = {
                name: _in_order(torch.from_numpy(content.pop(_STATE + name)), order)
                for name, order in header.pop("orders", {}).items()
            }
            state = cls(**migrated(header | content | {"state": tensors}, version))
            rounds, users = len(state.pilots) - 1, state.pilots.shape[1]
            if not state.pmi.shape == state.cqi.shape == state.received.shape == (rounds, users):
                raise ValueError("its reports do not match its pilots")
            return state
        except InputError:
            raise
        except Exception as error:  # the archive's checksums turn damage into one of many errors
            raise InputError(f"{path} is damaged or not a saved base station: {error}") from error


def _in_order(values: Tensor, order: list[int]) -> Tensor:
    return torch.empty_permuted(values.shape, order, dtype=values.dtype).copy_(values)
