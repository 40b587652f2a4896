"""One suite for every method, by what it declares, with every value of every feature."""

import gc
import sys
import types
import zlib
from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch

from ccm_torch import BaseStation, Estimate, Status, first_pilots, run_study
from ccm_torch.cli.app import main
from ccm_torch.core.linalg import squared_norm, unit_trace
from ccm_torch.files.channels.history import read_history
from ccm_torch.methods.loop import Loop
from ccm_torch.methods.names import METHODS, resolve_method
from ccm_torch.methods.protocols import Abilities
from ccm_torch.methods.settings import HistorySettings
from ccm_torch.nr.handset import Handset
from ccm_torch.nr.panel import Panel, port_layout
from ccm_torch.nr.sectors import best_sector
from ccm_torch.nr.subbands import SubbandHandset
from ccm_torch.solver.centre import solve_centre
from tests.seeds import generator
from tests.support import CPU, rayleigh

USERS, ROUNDS, DATA_SNR_DB = 4, 3, 32
WIDEBAND, BY_SUBBAND = (*METHODS, "own_method:Layers"), ("posterior", "tracker", "baseline")
pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning"),
    pytest.mark.usefixtures("short_chains"),
]


class Layers:
    """A user's class, as written for the first release that had ranks. It keeps all it is given."""

    takes_higher_ranks, given = True, []

    def __init__(self, context):
        self.context, self.total = context, 0
        self.given.append(context)

    def update(self, report):
        self.given.append(report)
        ri = torch.ones_like(report.pmi) if report.ri is None else report.ri
        beams = report.pilot @ self.context.catalogue.precoder(ri, report.pmi)
        self.total = self.total + unit_trace(beams @ beams.mH) * report.received[:, None, None]
        first = self.context.first_pilot
        return Estimate(self.total + 0.1 * unit_trace(first @ first.mH))


@pytest.fixture(autouse=True)
def own_method(monkeypatch):
    monkeypatch.setitem(sys.modules, "own_method", types.SimpleNamespace(Layers=Layers))


@dataclass(frozen=True)
class Case:
    array: tuple[str, int]
    ue_antennas: int
    cqi_table: int | None
    max_rank: int
    moving: bool
    history: bool
    cell_users: int | None
    sharing: str | None
    lost: frozenset[int]  # of round · USERS + user
    seed: int
    subbands: int | None = None

    @property
    def settings(self):
        shared = self.cell_users and self.sharing
        return {
            "panel": self.array[0],
            "ue_antennas": self.ue_antennas,
            "cqi_table": self.cqi_table,
            "max_rank": self.max_rank,
            "cell_users": self.cell_users,
            "seed": self.seed,
            "subbands": self.subbands,
        } | ({"shared_pilots": True, "shared_design": self.sharing} if shared else {})

    @property
    def track(self):
        """(users, rounds + 1, subbands · UE antennas, antennas), at a mean trace of 1."""
        shape = (
            USERS,
            (bands := self.subbands or 1) * self.ue_antennas,
            Panel.parse(self.array[0]).size,
        )
        fixed, drift = rayleigh(*shape, self.seed), rayleigh(*shape, self.seed + 1)
        track = (
            fixed[:, None]
            + 0.1 * self.moving * torch.arange(ROUNDS + 1)[:, None, None] * drift[:, None]
        )
        return track * (squared_norm(track).mean(1) / bands).rsqrt()[:, None, None, None]

    @property
    def past(self):
        rows = self.track[:, 0] + 0.5 * rayleigh(*self.track[:, 0].shape, self.seed + 2)
        return rows.mH @ rows if self.history else None

    def station(self, method, **changes):
        sharing = self.cell_users if self.settings.get("shared_pilots") else 1
        cells = self.track[:, 0].unflatten(0, (-1, sharing)).flatten(1, 2)
        first = best_sector(cells, first_pilots(*self.array)).repeat_interleave(sharing, 0)
        return BaseStation(
            method, first, **self.settings | {"historical_covariance": self.past} | changes
        )

    def play(self, station, rounds=range(ROUNDS), track=None, heard=None, sound=USERS):
        """Per round: the pilot, and the PMI, CQI, rank and any subband CQIs of its report."""
        own = {"subbands": self.subbands} if self.subbands else {}
        user = (SubbandHandset if self.subbands else Handset)(
            port_layout(self.array[1]),
            CPU,
            **own,
            max_rank=self.max_rank,
            mode=1,
            snr=10 ** (DATA_SNR_DB / 10),
            table=self.cqi_table,
            offset_db=4.0,
        )
        log = []
        for done in rounds:
            pilot, channel = station.pilot, (self.track if track is None else track)[:, done]
            sent, offsets = user.report((channel @ pilot).unflatten(1, (-1, self.ue_antennas))), {}
            if self.subbands:
                offsets = {"subband_cqi": sent.subband_cqi}
                sent = sent.subband_pmi, sent.cqi, sent.ranks
            pmi, cqi, ri = sent
            if heard:  # to the last digit, since chains and eigenvectors amplify rounding
                theirs = [heard[done].cqi, *[heard[done].subband_cqi] * len(offsets)]
                torch.testing.assert_close([cqi, *offsets.values()], theirs, check_dtype=False)
                cqi, offsets = theirs[0], dict(zip(offsets, theirs[1:], strict=True))
            received = torch.tensor([done * USERS + k not in self.lost for k in range(USERS)])
            estimate = station.update(pmi, cqi, received, ri=ri, **offsets)
            assert (estimate.status[:sound] != Status.FAILED).all()
            log.append((pilot, pmi, cqi, ri, *offsets.values()))
        return [torch.stack(part, 1) for part in zip(*log, strict=True)]


FEATURES = {
    "array": [("4x1", 4), ("4x2", 8), ("8x2", 8), ("4x2", 16), ("2x2", 2)],
    "ue_antennas": [2, 1, 4],
    "cqi_table": [2, None, 1],
    "max_rank": [2, 1],
    "moving": [True, False],
    "history": [True, False],
    "cell": [(None, None), (2, None), (2, "joint"), (2, "turns"), (2, "random")],
    "lost": [2, 0, 4],
}
CASES = max(map(len, FEATURES.values()))
VARIANTS = ("cutting-plane-random", "cutting-plane-principal", "cqi-only")  # of `cutting-plane`
every_method = pytest.mark.parametrize(
    ("method", "subbands", "place"),
    [(name, None, k) for name in WIDEBAND for k in range(2 if name in VARIANTS else CASES)]
    + [(name, 3, k) for name in BY_SUBBAND for k in range(CASES)],
)


def drawn_cases(name):
    """Together they have every value of every feature. Each `name` combines those differently."""
    rng = generator(zlib.crc32(name.encode()))
    orders = {feature: rng.permutation(CASES) % len(values) for feature, values in FEATURES.items()}
    for place in range(CASES):
        own = {feature: values[orders[feature][place]] for feature, values in FEATURES.items()}
        own["cell_users"], own["sharing"] = own.pop("cell")
        own["lost"] = frozenset(rng.choice(USERS * ROUNDS, own["lost"], replace=False).tolist())
        yield Case(**own, seed=int(rng.integers(1000)))


@pytest.fixture
def case(request, method, subbands, place):
    drawn = list(drawn_cases(f"{request.function.__name__} {method} {subbands}"))
    return replace(drawn[place], subbands=subbands)


@pytest.fixture
def solved_apart(monkeypatch):
    """The solver's rounding depends on which trials are still at work, and ties among Ĉ's
    eigenvalues magnify it without bound. Its own tests show that no more passes between trials.
    """

    def solve(problem, point, wanted):
        parts = [slice(1), slice(1, 2), slice(2, None)]
        first, *others = (solve_centre(problem.at(x), point.at(x), wanted[x]) for x in parts)
        return first._map(lambda *values: torch.cat(values), *others)

    monkeypatch.setattr("ccm_torch.methods.cutting_plane.estimator.solve_centre", solve)


def shapes(covariance):
    return unit_trace(torch.as_tensor(covariance))


@every_method
def test_a_saved_station_goes_on_bit_for_bit_and_another_method_sees_what_was_sent(
    method, subbands, case
):
    station = case.station(method)
    pilots, *_ = case.play(station, range(2))
    station.save("station.npz")
    Layers.given.clear()
    if Abilities.of(resolve_method(method).estimator).window_rounds is None and not subbands:
        other = BaseStation.load("station.npz", method="own_method:Layers+baseline")
        assert torch.equal(other.pilot, station.pilot)
        context, *reports = Layers.given
        for report, sent in zip(reports, pilots.unbind(1), strict=True):
            scale = report.power * squared_norm(context.first_pilot) / squared_norm(report.pilot)
            torch.testing.assert_close(report.pilot * scale.sqrt()[:, None, None], sent)

    loaded = BaseStation.load("station.npz", method=method)
    case.play(station, [2])
    case.play(loaded, [2])
    assert torch.equal(loaded.estimate.covariance, station.estimate.covariance)
    assert torch.equal(loaded.pilot, station.pilot)


@every_method
def test_a_user_does_not_depend_on_those_outside_its_cell(method, subbands, case, solved_apart):
    inside = case.cell_users or 1
    track = torch.cat([case.track[:inside], 0.03 * case.track[inside:].flip(3)])
    ours = {place for place in case.lost if place % USERS < inside}
    one, other = case.station(method), case.station(method)
    case.play(one)
    # The others may be too faint for a centre method, and fail.
    replace(case, lost=ours | {USERS - 1}).play(other, track=track, sound=inside)
    found, expected = (shapes(each.estimate.covariance[:inside]) for each in (other, one))
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-6)


@every_method
def test_an_absent_history_equals_none(method, subbands, case, solved_apart):
    past = replace(case, history=True).past * torch.tensor([0, 0, 1, 1])[:, None, None]
    one, other = (case.station(method, historical_covariance=each) for each in (past, None))
    case.play(one)
    case.play(other)
    torch.testing.assert_close(
        one.estimate.covariance[:2], other.estimate.covariance[:2], rtol=1e-6, atol=1e-9
    )


def study_of(method, case, **changes):
    track = case.track.unflatten(2, (-1, case.ue_antennas))
    np.save("channels.npy", (track if case.moving else track[:, :1]).numpy())
    if case.history:
        np.save("past.npy", case.past.numpy())
    return run_study(
        channels="channels.npy",
        axes="trial,round,subcarrier,ue,antenna",
        methods=method,
        ports=case.array[1],
        rounds=ROUNDS,
        data_snr_db=DATA_SNR_DB,
        history="past.npy" if case.history else None,
        save_estimates=True,
        workers=1,
        **case.settings | changes,
    ).trials[method]


@every_method
def test_a_study_a_station_and_a_log_agree(method, subbands, case):
    abilities = Abilities.of(resolve_method(method).estimator)
    # A study gives such a method a history only where it is asked to set b by it.
    case = replace(case, lost=(), history=case.history and abilities.history_use != "trace_bound")
    heard, step, past = [], Loop.step, None
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Loop, "step", lambda loop, sent: heard.append(sent) or step(loop, sent))
        results = study_of(method, case)
    if case.history:  # to the last digit as it is read, since the chains amplify rounding
        past = read_history(HistorySettings(history="past.npy"), Panel.parse(case.array[0]), USERS)
    station = case.station(method, historical_covariance=past and past.covariance)
    log = dict(
        zip(("Q", "pmi", "cqi", "ri", "subband_cqi"), case.play(station, heard=heard), strict=False)
    )
    expected = shapes(station.estimate.covariance)
    assert results["status"][:, -1].tolist() == station.estimate.status.tolist()
    torch.testing.assert_close(shapes(results["C"]), expected, rtol=0, atol=1e-3)
    if case.subbands:
        each = (results["subband_C"], station.estimate.subband_covariance)
        torch.testing.assert_close(*map(shapes, each), rtol=0, atol=1e-3)

    # The centre's weights follow the scale of the pilots, which a log does not keep.
    if abilities.history_use != "trace_bound":
        np.savez("log.npz", **log)
        named = {
            k: v for k, v in case.settings.items() if v and "shared" not in k and "cell" not in k
        }
        flags = [f"--{name.replace('_', '-')}={value}" for name, value in named.items()]
        flags += ["--history=past.npy"] * case.history
        flags += ["--no-best-sector"] * ("shared_pilots" in case.settings)
        assert main(["estimate", "log.npz", "--method", method, "--out", "c.npz", *flags]) == 0
        torch.testing.assert_close(shapes(np.load("c.npz")["C"]), expected, rtol=0, atol=1e-3)


def tensors_in(root):
    """All that can be reached, with the whole storage behind each view."""
    seen, waiting = set(), [root]
    while waiting:
        if id(item := waiting.pop()) not in seen and not isinstance(item, type | types.ModuleType):
            seen.add(id(item))
            if isinstance(item, torch.Tensor):
                yield item.new_empty(0).set_(item.untyped_storage())
            elif not callable(item):
                waiting += gc.get_referents(item)


@every_method
def test_nothing_that_a_method_is_given_holds_a_true_channel(method, subbands, case):
    normalisation = "historical" if case.history else "trace"
    estimator, given = resolve_method(method).estimator, []
    with pytest.MonkeyPatch.context() as patch:
        for name in ("__init__", "update"):
            original = getattr(estimator, name)
            patch.setattr(estimator, name, lambda own, x, f=original: given.append(x) or f(own, x))
        study_of(method, replace(case, history=False), normalisation=normalisation)
    channels = case.track[:, 0]
    assert len(given) == 1 + ROUNDS
    for truth in (channels.flatten(0, 1), (channels.mH @ channels).flatten(1)):
        for values in tensors_in(given):
            if values.is_complex() and len(values) and len(values) % truth.shape[1] == 0:
                rows = values.view(-1, truth.shape[1]).to(truth.dtype)
                assert (unit(rows) @ unit(truth).mH).abs().max() < 0.999


def unit(rows):
    return torch.nn.functional.normalize(rows, dim=1)
