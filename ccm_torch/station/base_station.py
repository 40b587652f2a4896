"""The object that a user's own simulator talks to."""

import os
import warnings
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ccm_torch.core.devices import resolve_devices, single_thread
from ccm_torch.core.errors import InputError
from ccm_torch.core.limits import MAX_ROUNDS, MAX_TRIALS, check_limit
from ccm_torch.core.options import Option
from ccm_torch.core.status import Status
from ccm_torch.files.arrays import Array
from ccm_torch.methods.loop import Loop
from ccm_torch.methods.names import is_built_in, resolve_method
from ccm_torch.methods.protocols import Estimate
from ccm_torch.methods.settings import MethodSettings
from ccm_torch.station import inputs
from ccm_torch.station.saved_state import SavedState

_USERS = Option(int, "", optional=True, low=1, high=MAX_TRIALS)
_FAILED = "an estimate failed and holds its last value; with a centre method, check trace_bound"


class StationEstimate:
    """An `Estimate` in the form of the first pilot: NumPy or torch, one user or a batch."""

    def __init__(self, estimate: Estimate, station: "BaseStation") -> None:
        self._estimate, self._export = estimate, station._export
        self.covariance = self._export(estimate.covariance)
        self.beam = self._export(estimate.beam)
        self.status = self._export(estimate.status)
        self.kkt_residual = self._export(estimate.kkt_residual)
        self.predicted_precision = self._export(estimate.predicted_precision)
        self.precision_bound = self._export(estimate.precision_bound)

    def beams(self, layers: int) -> Any:
        """Orthonormal beams for several layers, strongest first: ([users,] antennas, layers)."""
        return self._export(self._estimate.beams(layers))


class BaseStation:
    """Sends `pilot`, takes the report on it in `update`, and designs the next pilot.

    `first_pilot` is (antennas, ports) for one user or for all `users`, or else
    (users, antennas, ports). `settings` are the method's flags of `ccm run`, with underscores.
    Give `ue_antennas` for a narrowband channel, whose rank it is; leave it out for a wideband one.

    >>> from ccm_torch import first_pilots
    >>> station = BaseStation("posterior", first_pilot=first_pilots()[3], ue_antennas=1)
    >>> station.update(pmi=17, cqi=0.4).beam.shape
    torch.Size([32])
    """

    def __init__(
        self,
        method: str = "posterior",
        first_pilot: Any = None,
        *,
        users: int | None = None,
        device: str | torch.device | None = None,
        historical_covariance: Any = None,
        **settings: Any,
    ) -> None:
        if first_pilot is None:
            raise InputError("give first_pilot, such as one of ccm_torch.first_pilots()")
        self._method, self._settings = method, MethodSettings.from_mapping(settings)
        self._as_numpy = not isinstance(first_pilot, Tensor)
        device = device or ("cpu" if self._as_numpy else first_pilot.device)
        self._device = resolve_devices(str(device))[0]
        users = _USERS.convert("users", users)
        pilot = inputs.matrices("first_pilot", first_pilot, users, self._device)
        self._batched = users is not None or np.ndim(first_pilot) == 3
        history = None
        if historical_covariance is not None:
            name, antennas = "historical_covariance", pilot.shape[1]
            history = inputs.matrices(name, historical_covariance, len(pilot), self._device)
            if history.shape[1:] != (antennas, antennas):
                raise InputError(f"{name} must be {antennas} × {antennas}")
        self._loop = Loop(
            resolve_method(method),
            pilot,
            self._settings,
            rank=self._settings.ue_antennas,
            historical_covariance=history,
        )
        self._pilots = [pilot.numpy(force=True)]
        self._reports: list[list[Array]] = []

    @property
    def pilot(self) -> Any:
        """The pilot to send now, at the total power of the first: ([users,] antennas, ports)."""
        return self._export(self._loop.pilot)

    @property
    def rounds(self) -> int:
        """How often `update` has been called."""
        return len(self._reports)

    @property
    def estimate(self) -> StationEstimate | None:
        """The latest estimate; None before the first round."""
        return StationEstimate(self._loop.estimate, self) if self._loop.estimate else None

    def update(self, pmi: Any, cqi: Any, received: Any = None) -> StationEstimate:
        """Take the PMI (from 0) and the linear CQI that answer `pilot`, one per user.

        Where `received` is False, or both are None, that user's estimate and pilot stay.
        Bad input raises `InputError` and changes nothing.
        """
        check_limit("rounds", self.rounds + 1, MAX_ROUNDS)
        context = self._loop.context
        users, codewords = len(context.first_pilot), context.codebook.shape[1]
        report = inputs.reports(pmi, cqi, received, users, codewords)
        with single_thread():
            estimate = self._loop.step(*(torch.from_numpy(a).to(self._device) for a in report))
            self._reports.append(report)
            self._pilots.append(self._loop.designed_pilot.numpy(force=True))
            result = StationEstimate(estimate, self)
        if (result.status == Status.FAILED).any():
            warnings.warn(_FAILED, RuntimeWarning, stacklevel=2)
        return result

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the settings, pilots and reports, from which `load` rebuilds the state."""
        users, history = len(self._pilots[0]), self._loop.context.historical_covariance
        pmi, cqi, received = (
            np.array([report[part] for report in self._reports]).reshape(-1, users)
            for part in range(3)
        )
        SavedState(
            self._method,
            vars(self._settings),
            self._batched,
            self._as_numpy,
            np.stack(self._pilots),
            pmi,
            cqi,
            received,
            None if history is None else history.numpy(force=True),
        ).write(Path(path))

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], *, device: str = "cpu", method: str | None = None
    ) -> Self:
        """Replay a saved station, which then goes on as the original would have.

        A file never decides what is imported: name your own class again as `method`.
        """
        state = SavedState.read(Path(path))
        if method is None and not is_built_in(state.method):
            raise InputError(f"{path} was saved with '{state.method}'; pass that as `method`")
        station = cls(
            method or state.method,
            state.pilots[0],
            device=device,
            historical_covariance=state.historical_covariance,
            **state.settings,
        )
        station._batched, station._as_numpy = state.batched, state.as_numpy
        for pmi, cqi, received, pilot in zip(
            state.pmi, state.cqi, state.received, state.pilots[1:], strict=True
        ):
            station.update(pmi, cqi, received)
            # The reports answer the pilots that were sent, whatever this release would design.
            station._pilots[-1] = pilot
            station._loop.designed_pilot = torch.from_numpy(pilot).to(station._device)
        return station

    def _export(self, values: Tensor | None) -> Any:
        if values is None:
            return None
        copy = (values if self._batched else values[0]).clone()
        return copy.numpy(force=True)[()] if self._as_numpy else copy
