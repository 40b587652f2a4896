"""What can be shown of the CUDA path without a GPU."""

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from ccm_torch.diagnostics.launches import count_launches as count
from ccm_torch.diagnostics.problems import Sample
from ccm_torch.methods.cutting_plane import estimator as analytic_centre
from ccm_torch.methods.names import METHODS
from ccm_torch.nr.feedback import Feedback
from ccm_torch.nr.handset import Handset
from ccm_torch.nr.panel import Panel
from ccm_torch.nr.type2 import type2_beam
from ccm_torch.simulation import scores
from ccm_torch.simulation.truth import Truth
from ccm_torch.solver import attempts, verdicts
from ccm_torch.solver.point import Point
from tests.margins import assert_mean
from tests.support import CPU, play, rayleigh, start

META = torch.device("meta")


def one_step(problem, point, wanted=None, step=attempts.rough_step):
    """The solver with its data-dependent loops cut to one pass."""
    return step(problem, attempts.Solution.unsolved(point.grown(problem)), attempts.DOUBTFUL_STEPS)


def test_fake_tensors_catch_a_stray_cpu_tensor_and_a_host_read():
    with FakeTensorMode():
        values = torch.ones(3, device=META)
        with pytest.raises(RuntimeError):
            values + torch.ones(3)
        with pytest.raises(RuntimeError):
            values.sum().item()


@pytest.mark.parametrize("step", [attempts.rough_step, attempts.fine_step, attempts.exact_step])
def test_the_solvers_steps_run_on_fake_tensors(step):
    problem = Sample.draw(3, 2, 16, Panel(2, 2)).problem(META)
    with FakeTensorMode(allow_non_fake_inputs=True):
        solution = one_step(problem, Point.balanced(problem), step=step)
        results = (solution.point.covariance, solution.status, verdicts.trace_lower_bound(problem))
    assert all(result.device == META and len(result) == 3 for result in results)


@pytest.mark.parametrize(
    ("method", "settings"),
    [
        *((method, {}) for method in METHODS),
        ("cutting-plane", {"spectrum": "sampled", "codeword": "reuse"}),
        (
            "posterior",
            {"rank": None, "history": torch.eye(16).to(META, torch.complex128).expand(3, -1, -1)},
        ),
        ("tracker", {"cell_users": 3, "shared_pilots": True}),
    ],
)
@pytest.mark.usefixtures("short_chains")
def test_whole_rounds_run_on_fake_tensors(method, settings, monkeypatch):
    monkeypatch.setattr(analytic_centre, "solve_centre", one_step)
    channel = rayleigh(3, 2, 16).to(META)
    loop, user = start(method, channel, ceq_db=10, snr_db=10, cqi_step_db=2, **settings)
    with FakeTensorMode(allow_non_fake_inputs=True):
        truth = Truth(channel)
        estimate = play(loop, user, 2)[-1]
        errors = scores.covariance_errors(truth, estimate.covariance)
        results = (*errors.values(), scores.beam_precision(truth, estimate.beam), loop.pilot)
    assert all(result.device == META and len(result) == 3 for result in results)


@pytest.mark.parametrize(("method", "cqi_table"), [("posterior", 2), ("tracker", None)])
@pytest.mark.usefixtures("short_chains")
def test_higher_ranks_run_on_fake_tensors(method, cqi_table):
    channel = rayleigh(3, 3, 16).to(META)
    loop, _ = start(method, channel, cqi_table=cqi_table)
    user = Handset(Panel(2, 2), META, max_rank=3, mode=1, snr=100, table=cqi_table, offset_db=0)
    with FakeTensorMode(allow_non_fake_inputs=True):
        pmi, cqi, ri = user.report((channel @ loop.pilot)[:, None])
        estimate = loop.step(Feedback(pmi, cqi, ri > 0, ri, max_rank=3))
    assert loop.estimator.record.max_rank == 3
    assert estimate.beam.device == META and estimate.beam.shape == (3, 16)


@pytest.mark.parametrize("method", ["posterior", "tracker"])
def test_rank_2_adds_no_wait_to_a_round(method):
    def waits(rank):
        loop, _ = start(method, rayleigh(2, 2, 32), cqi_table=2)
        feedback = Feedback.of([5, 90], [7, 9], [True, True], [1, rank])
        loop.step(feedback)
        return count(lambda: loop.step(feedback))[0]

    assert waits(2) == waits(1) <= 2


def test_the_type2_benchmark_stays_on_its_device():
    assert type2_beam(rayleigh(3, 1, 32)[:, 0].to(META), Panel(8, 2), 4).device == META


def test_the_solvers_work_per_step_does_not_grow_with_the_batch():
    problems = [Sample.draw(trials, 4, 16, Panel(2, 2)).problem(CPU) for trials in (2, 64)]
    small, large = (count(lambda p=p: one_step(p, Point.cold(p))) for p in problems)
    assert small == large and large[0] == 0


def test_a_round_of_the_papers_method_waits_under_20_times():
    """One hard trial adds waits to its batch for many rounds, so each batch counts by its least."""
    least = []
    for seed in range(4):
        pair = start("cutting-plane", rayleigh(4, 2, 32, seed))
        play(*pair, 16)
        least.append(min(count(lambda pair=pair: play(*pair, 1))[0] for _ in range(6)))
    assert_mean(least, typically=13, below=20)


@pytest.mark.parametrize("method", ["posterior", "tracker"])
@pytest.mark.usefixtures("short_chains")
def test_the_samplers_work_per_round_does_not_grow_with_the_batch(method):
    loops = [start(method, rayleigh(trials, 2, 16)) for trials in (2, 64)]
    small, large = (count(lambda pair=pair: play(*pair, 1)) for pair in loops)
    assert small == large and large[0] <= 3
