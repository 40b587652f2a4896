"""The reports of a log as they were written, before they meet their pilots."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from ccm_torch.core.errors import InputError
from ccm_torch.files.containers.arrays import Array


@dataclass(frozen=True)
class Columns:
    """Arrays of (trials, rounds), NaN where no report came."""

    indices: dict[str, Array]  # "pmi", its parts or "x1" and "i2", and "ri" if there is one
    cqi: Array
    cqi_kind: str  # as its name tells: "cqi", "cqidb" or "cqiindex"
    lines: Array | None = None  # where each report stands in its table
    trial_names: tuple[str, ...] = ()
    timing: str = ""  # how the slots were read
    pmi_base: int = 0  # as the layout tells it
    warnings: tuple[str, ...] = ()
    # Indices and "cqi" with the subbands on a further axis. `indices` has the first subband's.
    by_subband: dict[str, Array] = field(default_factory=dict)

    def transposed(self) -> Self:
        indices = {name: part.T for name, part in self.indices.items()}
        by_subband = {name: part.swapaxes(0, 1) for name, part in self.by_subband.items()}
        return replace(self, indices=indices, cqi=self.cqi.T, by_subband=by_subband)

    def refuse(self, bad: Array | np.bool, problem: str) -> None:
        if bad.any():
            trial, round_ = np.argwhere(bad)[0]
            if self.lines is not None and self.lines[trial, round_]:
                raise InputError(f"row {self.lines[trial, round_]}: {problem}")
            raise InputError(f"trial {trial} (counting from 0), round {round_ + 1}: {problem}")
