"""What can be shown of the CUDA path without a GPU, and the comparison with one."""

from collections import Counter

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from ccm_torch.diagnostics.check import against_references, on_device
from ccm_torch.diagnostics.problems import Sample
from ccm_torch.methods import analytic_centre
from ccm_torch.methods.names import METHODS
from ccm_torch.nr.panel import Panel
from ccm_torch.nr.type2 import type2_beam
from ccm_torch.solver import centre, gradients, newton, verdicts
from ccm_torch.solver.point import Point
from ccm_torch.studies.simulation import Truth
from tests.support import CPU, play, rayleigh, start

META = torch.device("meta")
# On CUDA these wait for the device too.
WAITING = ("_local_scalar_dense", "nonzero", "_linalg_eigh", "_linalg_svd", "_linalg_check_errors")


def one_step(problem, point, wanted=None, effort=centre.FAST):
    """The solver with its data-dependent loops cut to one pass."""
    state = centre.Solution.unsolved(point.grown(problem))
    equations = newton.linearise(problem, state.point, effort)
    descent = gradients.descent_step(equations.system, equations.descent)
    return centre.conclude_step(problem, state, equations, descent, effort)


def test_fake_tensors_catch_a_stray_cpu_tensor_and_a_host_read():
    with FakeTensorMode():
        values = torch.ones(3, device=META)
        with pytest.raises(RuntimeError):
            values + torch.ones(3)
        with pytest.raises(RuntimeError):
            values.sum().item()


@pytest.mark.parametrize("effort", [centre.FAST, centre.RELAXING, centre.CAREFUL])
def test_the_solvers_steps_run_on_fake_tensors(effort):
    problem = Sample.draw(3, 2, 16, Panel(2, 2)).problem(META)
    with FakeTensorMode(allow_non_fake_inputs=True):
        solution = one_step(problem, Point.cold(problem), effort=effort)
        results = (solution.point.covariance, solution.status, verdicts.trace_lower_bound(problem))
    assert all(result.device == META and len(result) == 3 for result in results)


@pytest.mark.parametrize(
    ("method", "settings"),
    [
        *((method, {}) for method in METHODS),
        ("cutting-plane", {"spectrum": "sampled", "codeword": "reuse"}),
        ("posterior", {"rank": None}),
    ],
)
def test_whole_rounds_run_on_fake_tensors(method, settings, monkeypatch):
    monkeypatch.setattr(analytic_centre, "solve_centre", one_step)
    monkeypatch.setattr("ccm_torch.methods.posterior.estimator.EARLY_TRAJECTORIES", 0)
    monkeypatch.setattr("ccm_torch.methods.posterior.sampler.LEAPFROG_STEPS", 2)
    channel = rayleigh(3, 2, 16).to(META)
    loop, user = start(method, channel, ceq_db=10, snr_db=10, cqi_step_db=2, **settings)
    with FakeTensorMode(allow_non_fake_inputs=True):
        truth = Truth(channel)
        scores = truth.score(play(loop, user, 2)[-1], truth.power)
        results = (*scores.values(), loop.pilot)
    assert all(result.device == META and len(result) == 3 for result in results)


def test_the_type2_benchmark_stays_on_its_device():
    assert type2_beam(rayleigh(3, 1, 32)[:, 0].to(META), Panel(8, 2), 4).device == META


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.counts[function.overloadpacket.__name__] += 1
        return function(*args, **kwargs or {})


class NoCopiesToTheHost(TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        assert function.__name__ not in ("cpu", "tolist", "numpy")
        return function(*args, **kwargs or {})


def count(work):
    """(host synchronisations, tensor operations)."""
    with NoCopiesToTheHost(), Operations() as operations:
        work()
    return sum(operations.counts[name] for name in WAITING), operations.counts.total()


def solver_counts(trials):
    problem = Sample.draw(trials, 4, 16, Panel(2, 2)).problem(CPU)
    point = Point.cold(problem)
    equations = newton.linearise(problem, point.grown(problem), centre.FAST)
    iteration = count(lambda: gradients.descend(equations.system, equations.descent, 1))
    return iteration, count(lambda: one_step(problem, point))


def test_the_solvers_work_per_iteration_does_not_grow_with_the_batch():
    small, large = solver_counts(2), solver_counts(64)
    assert small == large
    (iteration_waits, iteration_operations), (step_waits, _) = large
    assert iteration_waits == 1 and iteration_operations < 200 and step_waits == 3


def test_the_samplers_work_per_round_does_not_grow_with_the_batch():
    loops = [start("posterior", rayleigh(trials, 2, 16)) for trials in (2, 64)]
    small, large = (count(lambda pair=pair: play(*pair, 1)) for pair in loops)
    assert small == large and large[0] == 4


@pytest.mark.gpu
@pytest.mark.parametrize("checks", [against_references, on_device])
def test_cuda_agrees_with_the_references_and_the_cpu(checks):
    assert [one for one in checks(torch.device("cuda", 0)) if not one.passed] == []
