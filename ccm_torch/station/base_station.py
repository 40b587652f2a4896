"""The object that a user's own simulator talks to."""

import os
import warnings
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ccm_torch.core.devices import resolve_devices, single_thread
from ccm_torch.core.errors import InputError, InputWarning
from ccm_torch.core.limits import MAX_ROUNDS, MAX_TRIALS, check_limit
from ccm_torch.core.options import Option, documenting
from ccm_torch.core.status import Status
from ccm_torch.files.containers.arrays import Array
from ccm_torch.methods.loop import Loop
from ccm_torch.methods.names import is_built_in, resolve_method
from ccm_torch.methods.precoding import PRECODERS, cell_precoder, subband_precoders
from ccm_torch.methods.settings import MethodSettings
from ccm_torch.methods.site import Site
from ccm_torch.nr.feedback import Feedback
from ccm_torch.nr.subbands import look_like_offsets
from ccm_torch.station import cautions, inputs, migrations
from ccm_torch.station.estimate import StationEstimate
from ccm_torch.station.saved_state import REPORT_FIELDS, SUBBAND_FIELDS, SavedState
from ccm_torch.station.site_file import read_site

_USERS = Option(int, "", optional=True, low=1, high=MAX_TRIALS)
_DATA_SNR = Option(float, "", optional=False, low=-100, high=100)
_PRECODER = Option(str, "", optional=False, choices=PRECODERS)
_FAILED = "an estimate failed and holds its last value; with a centre method, check trace_bound"


@documenting(MethodSettings)
class BaseStation:
    """Sends `pilot`, takes the report on it in `update`, and designs the next pilot.

    `first_pilot` is (antennas, ports) for one user or for all `users`, or else
    (users, antennas, ports). `historical_covariance` is ([users,] antennas, antennas), from each
    user's past and at any scale. If it was measured at another carrier, `history_carrier_ratio`
    is that carrier over the downlink's; an all-zero one stands for none. Give `ue_antennas` for a
    narrowband channel, whose rank it is, and with `subbands`; else leave it out for a wideband one.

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
        history_carrier_ratio: float = 1.0,
        **settings: Any,
    ) -> None:
        if first_pilot is None:
            raise InputError("give first_pilot, such as one of ccm_torch.first_pilots()")
        self._method, self._settings = method, MethodSettings.from_mapping(settings)
        self._as_numpy = not isinstance(first_pilot, Tensor)
        device = device or ("cpu" if self._as_numpy else first_pilot.device)
        self._device = resolve_devices(str(device))[0]
        users = _USERS.convert("users", users)
        if users is None and np.ndim(first_pilot) == 2:
            users = self._settings.cell_users
        pilot = inputs.first_pilots(first_pilot, users, self._settings, self._device)
        self._batched = users is not None or np.ndim(first_pilot) == 3
        history, doubts = inputs.history(
            historical_covariance, history_carrier_ratio, pilot, self._settings
        )
        fitted = read_site(self._settings.site)
        self._start(pilot, history, fitted.site)
        self._warn(*doubts, *fitted.warnings)
        self._warn(*cautions.panel_cautions(pilot[0], self._settings, "panel="))
        pairing = self._loop.pairing
        self._warn(*self._settings.idle(pairing.settings_read(), str).values())
        self._warn(*pairing.unmodelled(method, self._settings, str))
        if history is not None and pairing.history_use == "none":
            self._warn("historical_covariance has no effect on the chosen methods")

    def _start(self, pilot: Tensor, history: Tensor | None, site: Site) -> None:
        settings, pairing = self._settings, resolve_method(self._method)
        with single_thread():
            rank = settings.declared_rank
            self._loop = Loop(pairing, pilot, settings, rank=rank, history=history, site=site)
        self._history, self._rounds, self._warned = history, 0, set[str]()
        self._pilots, self._powers = ([x] for x in self._transmitted())
        self._reports: list[Feedback] = []
        self._first_cqis = np.zeros(0)

    @property
    def _forgets(self) -> bool:
        """Whether the method's state stays the same size, and is all there is to keep."""
        return self._loop.abilities.predicts and self._loop.hands_over_state

    @property
    def _subbands(self) -> int | None:
        """Of its reports."""
        return self._settings.reported_subbands if self._loop.abilities.takes_subbands else None

    @property
    def pilot(self) -> Any:
        """The pilot to send now: ([users,] antennas, ports).

        It has the total power of the first, or less where a CQI index would reach the top.
        """
        return self._export(self._loop.pilot)

    @property
    def rounds(self) -> int:
        """How often `update` has been called."""
        return self._rounds

    @property
    def estimate(self) -> StationEstimate | None:
        """The latest estimate; None before the first round."""
        estimate, subbands = self._loop.estimate, self._settings.subbands
        return StationEstimate(estimate, self._export, subbands) if estimate else None

    def update(
        self,
        pmi: Any,
        cqi: Any,
        received: Any = None,
        *,
        ri: Any = None,
        subband_cqi: Any = None,
        sent: Any = None,
    ) -> StationEstimate:
        """Take this round's reports, one per user.

        They answer `pilot`, or the pilot of `report_delay` rounds before.

        `pmi` counts from 0 in `type1_codebook` of the rank `ri`, which is 1 if left out. `cqi` is
        the linear gain, or with `cqi_table` the index. Where `received` is False, or both are None,
        that user's estimate and pilot stay, unless the method is `tracker`.

        With `subbands`, `pmi` is ([users,] subbands), of one i1. `subband_cqi` has that shape too:
        2-bit offsets with `cqi_table`, and else gains. `cqi` stays wideband.
        `sent` is the pilot that really went out in this round, at its power, if not `pilot`.
        Bad input raises `InputError` and changes nothing.
        """
        if not self._forgets:
            check_limit("rounds", self.rounds + 1, MAX_ROUNDS)
        if not self._subbands and subband_cqi is not None:
            raise InputError(
                f"'{self._method}' cannot use subband reports; send it wideband ones"
                if self._settings.reported_subbands
                else "subband_cqi needs a station with subbands=N, and subband_reports left on"
            )
        feedback = inputs.reports(pmi, cqi, received, ri, self._loop.context, self._subbands)
        if self.rounds < self._settings.delay and feedback.received.any():
            raise InputError(
                f"with report_delay={self._settings.delay} no report can come before round "
                f"{self._settings.delay + 1}; call update(None, None) until then"
            )
        if self._subbands:
            feedback = inputs.with_subband_cqi(feedback, subband_cqi, self._settings)
        if sent is not None:
            self._loop.transmitter.replace_pilot(inputs.sent_pilots(sent, self._loop.context))
        result = self._step(feedback)
        statuses = np.asarray(torch.as_tensor(result.status).cpu())
        self._caution(feedback, statuses)
        return result

    def _step(self, feedback: Feedback, **sent: Tensor) -> StationEstimate:
        if not self._forgets:
            self._pilots[-1], self._powers[-1] = self._transmitted()
        with single_thread(), torch.inference_mode(False):
            estimate = self._loop.step(feedback.on(self._device), **sent)
            result = StationEstimate(estimate, self._export, self._settings.subbands)
        self._rounds += 1
        if not self._forgets:
            self._reports.append(feedback)
            pilot, power = self._transmitted()
            self._pilots.append(pilot)
            self._powers.append(power)
        return result

    def _transmitted(self) -> tuple[Array, Array]:
        transmitter = self._loop.transmitter
        return transmitter.designed.numpy(force=True), transmitter.power.numpy(force=True)

    def precoder(self, data_snr_db: float = 20.0, kind: str = "rzf") -> Any:
        """Unit columns that serve a cell's users at once: ([cells,] [subbands,] antennas, users).

        A cell is `cell_users` consecutive users, or else all. `kind` is "rzf", regularised
        zero-forcing on the beams, or "slnr", which weighs signal against leakage on each Ĉ.
        A user of whom nothing is known yet gets a zero column.
        """
        if (estimate := self._loop.estimate) is None:
            raise InputError("there is no precoder before the first update")
        snr = 10 ** (_DATA_SNR.convert("data_snr_db", data_snr_db) / 10)
        users = self._settings.cell_users or len(estimate.beam)
        kind = _PRECODER.convert("kind", kind)
        check_limit("users in a cell", users, estimate.beam.shape[1])
        if subbands := self._settings.subbands:
            cells = subband_precoders(kind, *estimate.by_subband(subbands), users, snr)
        else:
            cells = cell_precoder(kind, estimate.beam, estimate.covariance, users, snr)
        return cells.squeeze(0).numpy(force=True) if self._as_numpy else cells.squeeze(0)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all that `load` needs to go on as this station would."""
        past, shape = self._history, (-1, len(self._pilots[0]))
        reports: dict[str, Any] = {
            name: np.reshape([getattr(one, field) for one in self._reports], shape)
            for name, field in REPORT_FIELDS.items()
        }
        for name in SUBBAND_FIELDS if self._subbands else ():
            rounds = [getattr(one, name) for one in self._reports]
            reports[name] = np.reshape(rounds, (*shape, self._subbands or 0))
        SavedState(
            self._method,
            vars(self._settings),
            self._batched,
            self._as_numpy,
            np.stack(self._pilots),
            **reports,
            historical_covariance=None if past is None else past.numpy(force=True),
            powers=np.stack(self._powers),
            rounds=self._rounds,
            site=asdict(self._loop.context.site),
            state=self._loop.state(),
            first_pilot=self._loop.context.first_pilot.numpy(force=True),
        ).write(Path(path))

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], *, device: str = "cpu", method: str | None = None
    ) -> Self:
        """A saved station, which goes on as the original would have.

        A file never decides what is imported: name your own class again as `method`. The reports
        are replayed for such a class, for another method than the saved one, and for format 1.
        """
        saved = SavedState.read(Path(path))
        if method is None and not is_built_in(saved.method):
            raise InputError(f"{path} was saved with '{saved.method}'; pass that as `method`")
        place, method, reports = resolve_devices(device)[0], method or saved.method, saved.reports
        station, powers = cls._before_any_round(saved, method, place), saved.powers
        if reports and (saved.subband_pmi is None) != (station._subbands is None):
            kind = "wideband" if station._subbands else "subband"
            raise InputError(f"{path} holds {kind} reports, which '{method}' does not take there")
        if name := station._settings.site:
            station._warn(*migrations.without_retired_keys(saved.site or {}, f"its site {name}")[1])
        if powers is None:  # format 2 lost them, so the method that sent them steers once more
            own = saved.method if is_built_in(saved.method) else method
            if own != saved.method:
                station._warn(
                    f"{path} lacks the pilots' powers, which only '{saved.method}' can work out; "
                    "unless this is that method, load the file with it first, and save it again"
                )
            powers = np.stack(cls._before_any_round(saved, own, place)._replay(saved)._powers)
        if saved.state and method == saved.method:
            state = {name: x.to(place) for name, x in saved.state.items()}
            replay = partial(station._replay, saved, power=powers)
            try:
                station._loop.restore(migrations.completed(state, station._loop, replay))
            except (KeyError, ValueError) as error:
                raise InputError(f"{path} is damaged: its state lacks or spoils {error}") from error
            station._rounds, station._reports = saved.rounds or 0, reports
            station._pilots, station._powers = [*saved.pilots], [*powers]
        elif saved.rounds not in (None, len(reports)):
            raise InputError(f"{path} keeps no reports, so only '{saved.method}' can go on from it")
        else:
            station._replay(saved, power=powers)
        return station

    @classmethod
    def _before_any_round(cls, saved: SavedState, method: str, device: torch.device) -> Self:
        station, past = cls.__new__(cls), saved.historical_covariance
        station._method, station._settings = method, MethodSettings.from_mapping(saved.settings)
        station._batched, station._as_numpy, station._device = saved.batched, saved.as_numpy, device
        first = saved.pilots[0] if saved.first_pilot is None else saved.first_pilot
        station._start(
            inputs.matrices("first_pilot", first, None, device),
            None if past is None else inputs.matrices("historical_covariance", past, None, device),
            Site.of(migrations.without_retired_keys(saved.site or {}, "")[0]),
        )
        return station

    def _replay(self, saved: SavedState, **known: Array) -> Self:
        sent = {name: torch.tensor(x).to(self._device) for name, x in known.items()}
        sent["pilot"] = torch.tensor(saved.pilots).to(self._device)
        transmitter = self._loop.transmitter
        transmitter.designed = sent["pilot"][0]
        transmitter.power = sent["power"][0] if "power" in sent else transmitter.power
        for done, report in enumerate(saved.reports, 1):
            self._step(report, **{name: values[done] for name, values in sent.items()})
        return self

    def __repr__(self) -> str:
        context, estimate = self._loop.context, self._loop.estimate
        users = len(context.first_pilot)
        return (
            f"<BaseStation '{self._method}': {users} user{'s' * (users > 1)}, "
            f"{context.panel} panel, "
            f"{context.ports.size} ports, {self.rounds} rounds"
            + (f"; {estimate.describe()}>" if estimate else ">")
        )

    def _caution(self, feedback: Feedback, statuses: Array) -> None:
        if (statuses == Status.FAILED).any():
            warnings.warn(_FAILED, RuntimeWarning, stacklevel=3)
        estimate, predicts = self._loop.estimate, self._loop.abilities.predicts
        assert estimate is not None
        self._warn(*cautions.status_cautions(statuses, estimate, self._settings, predicts))
        if not self._settings.cqi_table and len(self._first_cqis) < cautions.FEWEST_TELLING_CQIS:
            self._first_cqis = np.append(self._first_cqis, feedback.cqi[feedback.received].numpy())
            if cautions.look_like_indices(self._first_cqis):
                self._warn("the CQIs are taken as gains, but look like indices; set cqi_table=")
        gains = None if self._settings.cqi_table else feedback.subband_cqi
        if gains is not None and look_like_offsets(gains.numpy()):
            self._warn("subband_cqi is taken for gains, but looks like offsets; set cqi_table=")

    def _warn(self, *messages: str) -> None:
        """Each kind once in a station's life."""
        for message in messages:
            if (kind := message.lstrip("0123456789")) not in self._warned:
                self._warned.add(kind)
                warnings.warn(message, InputWarning, stacklevel=3)

    def _export(self, values: Tensor | None) -> Any:
        if values is None:
            return None
        copy = (values if self._batched else values[0]).clone()
        return copy.numpy(force=True)[()] if self._as_numpy else copy
