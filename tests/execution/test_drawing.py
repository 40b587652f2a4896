"""Channels are drawn once, ahead of the device, and leave nothing behind."""

import os
import tempfile
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from ccm_torch import RunError, run_study
from ccm_torch.channels import chunks
from ccm_torch.core.spool import Spool
from ccm_torch.diagnostics import rates
from ccm_torch.execution import workers
from ccm_torch.execution.blocks import Block
from ccm_torch.execution.schedule import Schedule
from ccm_torch.execution.scratch import scratch_folder
from ccm_torch.execution.work import compute_block
from ccm_torch.simulation import truth
from ccm_torch.studies.curves import plan_curves
from ccm_torch.studies.settings import Study
from tests.support import CPU


@dataclass(frozen=True)
class Number:
    value: int
    nbytes: int = 1
    log: Path | None = None

    def draw(self):
        if self.log:
            with self.log.open("a") as stream:
                stream.write(f"{self.value} {os.getpid()}\n")
        yield torch.tensor(range(self.value + 1)[-1])  # fails below zero


@dataclass(frozen=True)
class Numbers:
    """Work for a device that takes no time."""

    own: tuple
    spool: Spool | None = None
    label, group = "numbers", 1

    def parts(self, trials):
        return [self.own[trial] for trial in trials]

    def only(self, trials, spool):
        return replace(self, spool=spool)

    def compute(self, trials, device):
        values = [int(next(self.spool.read(part))) for part in self.parts(trials)]
        return {"values": np.array(values), "process": os.getpid()}


@pytest.fixture
def scratch(monkeypatch):
    Path("scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(Path("scratch").resolve()))
    return Path("scratch")


def test_a_device_gets_its_parts_from_all_the_cores_and_draws_none(monkeypatch, scratch):
    monkeypatch.setattr(workers, "drawers_beside", lambda gpus: 2)
    log, results = Path("log").resolve(), {}
    work = Numbers(tuple(Number(value, log=log) for value in range(12)))
    jobs = [(work, Block(name, range(start, start + 4))) for start in (0, 4, 8) for name in "ab"]
    workers.run_blocks(jobs, [torch.device("meta")], results.__setitem__)
    assert all(list(results[block]["values"]) == list(block.trials) for _, block in jobs)
    values, processes = np.loadtxt(log, int).T
    assert sorted(values) == list(range(12))
    assert len(set(processes) - {one["process"] for one in results.values()}) == 2
    assert len(set(processes)) == 2 and not list(scratch.iterdir())


@given(
    sizes=st.lists(st.integers(1, 4), min_size=8, max_size=8),
    spans=st.lists(st.tuples(st.integers(0, 5), st.integers(0, 3)), min_size=1, max_size=12),
    budget=st.integers(0, 40),
    order=st.randoms(),
)
def test_in_any_order_of_events_every_job_runs_and_the_budget_holds(sizes, spans, budget, order):
    work = Numbers(tuple(map(Number, range(8), sizes)))
    blocks = [Block(str(n), range(start, start + count)) for n, (start, count) in enumerate(spans)]
    held, drawn, done, busy = set(), [], [], []

    class Counted(Spool):
        discard = staticmethod(held.discard)

    schedule = Schedule([(work, block) for block in blocks], Counted(), budget, lead=2)
    while True:
        while len(busy) < 3 and (task := schedule.next_job() or schedule.next_part()):
            busy.append(task)
            if isinstance(task, Number):
                held.add(task)
            else:
                assert set(work.parts(task[1].trials)) <= set(drawn) or budget < sum(sizes)
        assert sum(part.nbytes for part in held) <= budget
        if not busy:
            break
        if isinstance(task := busy.pop(order.randrange(len(busy))), Number):
            schedule.drawn(task)
            drawn.append(task)
        else:
            schedule.finished(task[1])
            done.append(task[1])
    assert Counter(done) == Counter(blocks) and len(set(drawn)) == len(drawn) and not held


def test_drawing_stays_one_block_ahead_of_the_device():
    work = Numbers(tuple(map(Number, range(9))))
    jobs = [(work, Block(name, range(n, n + 1))) for n in range(9) for name in "ab"]
    schedule = Schedule(jobs, Spool(Path()), budget=99, lead=1)
    schedule.drawn(schedule.next_part())
    assert schedule.next_part() is None and schedule.next_job()[1] == jobs[0][1]
    schedule.drawn(following := schedule.next_part())
    assert following.value == 1 and schedule.next_part() is None


@pytest.mark.parametrize(
    ("settings", "kinds"),
    [
        ({"report_period_ms": 5, "bandwidth_mhz": 10, "methods": ("type1", "baseline")}, 1),
        ({"history_carrier_ghz": 1.2, "methods": ("uplink", "cutting-plane")}, 3),
    ],
)
def test_a_study_draws_each_drop_once_and_gives_the_same_bits(monkeypatch, settings, kinds):
    settings = settings | {"trials": 30, "rounds": 2, "panel": "4x1"}
    settings |= {"normalisation": "historical"} if kinds > 1 else {}
    drops, drop = [], chunks.Drop
    monkeypatch.setattr(chunks, "Drop", lambda *given: drops.append(given) or drop(*given))
    monkeypatch.setattr(chunks, "_chunk", chunks._chunk.__wrapped__)
    monkeypatch.setattr(truth, "KEPT_BYTES", 0)
    spooled = run_study(**settings, workers=1, block_size=10).trials
    assert len(drops) == 2 * kinds
    for curve in plan_curves(Study(**settings))[0]:
        direct = compute_block(curve, range(20, 30), CPU)["beam_precision"]
        np.testing.assert_array_equal(spooled[curve.label]["beam_precision"][20:], direct)


@pytest.mark.parametrize(("gigabytes", "drawers"), [(512, 64), (16, 6), (2, 1)])
def test_drawers_leave_memory_to_the_gpus_workers_and_the_channels(monkeypatch, gigabytes, drawers):
    monkeypatch.setattr(workers, "usable_cores", lambda: 64)
    monkeypatch.setattr(workers, "usable_memory", lambda: gigabytes * 2**30)
    assert workers.drawers_beside(2) == drawers


def test_the_rates_are_trials_over_the_time_after_start_up(monkeypatch):
    def run_blocks(jobs, places, deliver):
        for done, (_, block) in enumerate(jobs):
            clock.append(clock[-1] + (seconds := 60 if done < 2 else 0.5))
            deliver(block, {"seconds": seconds})

    clock = [0]
    monkeypatch.setattr(rates, "run_blocks", run_blocks)
    monkeypatch.setattr(rates, "drawers_beside", lambda gpus: 2)
    monkeypatch.setattr(rates, "time", SimpleNamespace(perf_counter=lambda: clock[-1]))
    row = next(rates.rates([CPU, CPU], 100))
    assert (row["drawn_per_second"], row["computed_per_second"]) == (25 / 0.5, 2 * 100 / 0.5)
    assert row["limit"] == "drawing"


def test_a_full_disk_costs_only_time(monkeypatch):
    def refuse(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(np, "save", refuse)
    spool = Spool(Path())
    spool.write(Number(7))
    assert not list(Path().iterdir()) and next(spool.read(Number(7))) == 7


def test_a_file_that_vanishes_halfway_costs_only_time():
    part = chunks.Snapshots(
        plan_curves(Study(channels="rayleigh"))[0][0].parts(range(1))[0].link,
        0,
        "test",
        range(25),
        0.005,
        3,
    )
    (spool := Spool(Path())).write(part)
    first = next(reading := spool.read(part))
    spool.discard(part)
    torch.testing.assert_close([first, *reading], list(part.draw()), rtol=0, atol=0)


def test_a_run_removes_the_scratch_of_dead_runs_and_no_other(scratch, monkeypatch):
    with scratch_folder() as live, monkeypatch.context() as patch:
        patch.setattr(os, "getpid", lambda: 2**22 + 1)  # over any process number
        with scratch_folder() as dead:
            (scratch / "ccm-elsewhere@4194305-a").mkdir()
            patch.undo()
            workers.run_blocks([(Numbers((Number(1),)), Block("", range(1)))], [CPU], print)
            assert Path(live).exists() and not Path(dead).exists()
            assert len(list(scratch.iterdir())) == 2


def test_a_failed_draw_is_named_and_leaves_no_scratch(scratch):
    with pytest.raises(RunError, match="drawing the channels failed: IndexError"):
        workers.run_blocks([(Numbers((Number(-1),)), Block("", range(1)))], [CPU], print)
    assert not list(scratch.iterdir())
