from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from ccm_torch import Status
from ccm_torch.core.linalg import trace
from ccm_torch.diagnostics.problems import Sample, relative_error
from ccm_torch.nr.atoms import GainMap
from ccm_torch.nr.panel import Panel
from ccm_torch.nr.type1 import codewords
from ccm_torch.solver import attempts, centre
from ccm_torch.solver.newton import TOLERANCE, linearise
from ccm_torch.solver.point import Point
from ccm_torch.solver.problem import Problem
from ccm_torch.solver.reference import cvxpy_centre, polish
from ccm_torch.solver.verdicts import has_no_width, infeasibility, trace_lower_bound
from ccm_torch.solver.whole_log import solve_log
from tests.seeds import generator
from tests.support import CPU, ROOT, few_paths, rayleigh, record


@pytest.mark.parametrize(
    ("rounds", "antennas", "ports", "bound", "active"),
    [
        (1, 6, Panel(2, 1), 1.0, True),  # a direction that no pilot probes takes what is left of b
        (2, 5, Panel(1, 1), 1.0, True),
        (3, 4, Panel(2, 1), 4.0, False),
    ],
)
def test_the_centre_matches_the_reference(rounds, antennas, ports, bound, active):
    """The test of `ccm check` has cvxpylayers too."""
    sample = Sample.draw(1, rounds, antennas, ports, bound)
    solution = sample.solve(CPU)
    exact = torch.from_numpy(cvxpy_centre(sample.instance(0)))
    assert solution.status == Status.SOLVED and solution.residual < TOLERANCE
    assert exact.imag.norm() > 0.01 * exact.norm()
    assert (trace(exact) > 0.999) == active
    assert relative_error(solution.point.covariance, exact) < 1e-4


def test_reports_on_nearly_the_same_pilot_each_count():
    sample, codebook = Sample.draw(1, 2, 8, Panel(2, 1)), codewords(Panel(2, 1))
    pilots = sample.pilots[:, :1] + 3e-5 * sample.pilots
    cqi, pmi = (rayleigh(1, 2, 8)[:, None] @ pilots @ codebook).abs().square().sum(2).max(-1)
    sample = replace(sample, pilots=pilots, pmi=pmi, cqi=cqi)
    found = sample.solve(CPU).point.covariance
    exact = polish(sample.instance(0), found[0].numpy())
    assert relative_error(found, torch.from_numpy(exact)) < 1e-4


def test_the_centre_matches_dense_newton_steps_on_eight_ports():
    sample = Sample.draw(1, 12, 16, Panel(2, 2))
    found = sample.solve(CPU).point.covariance
    exact = polish(sample.instance(0), found[0].numpy())
    assert relative_error(found, torch.from_numpy(exact)) < 1e-5


@pytest.mark.parametrize("poison", [torch.nan, torch.inf])
def test_a_bad_trial_leaves_the_rest_of_its_batch_as_they_were(poison):
    sample = Sample.draw(4, 5, 16, Panel(2, 2))
    pilots, others = sample.pilots.clone(), [0, 2, 3]
    pilots[1, 2, 0, 0] = poison
    clean, spoilt = sample.solve(CPU), replace(sample, pilots=pilots).solve(CPU)
    assert spoilt.status.tolist() == [0, Status.FAILED, 0, 0] and spoilt.steps[1] == 0
    assert torch.equal(spoilt.steps[others], clean.steps[others])
    assert relative_error(spoilt.point.covariance[others], clean.point.covariance[others]) < 1e-7


def test_the_safeguard_finishes_what_the_fast_attempt_cannot(monkeypatch):
    sample = Sample.draw(3, 5, 16, Panel(2, 2))
    expected = sample.solve(CPU).point.covariance
    monkeypatch.setattr(attempts, "ROUGH_ITERATIONS", (1,))
    monkeypatch.setattr(attempts, "FINE_ITERATIONS", (1,))
    solution = sample.solve(CPU)
    assert (solution.status == Status.SOLVED).all()
    assert relative_error(solution.point.covariance, expected) < 1e-4


def test_a_long_log_gets_more_cold_steps(monkeypatch):
    """At 32 antennas, 287 reports can need over 110."""
    sample = Sample.draw(3, 80, 16, Panel(2, 1))
    monkeypatch.setattr(centre, "HEAVIEST_COLD", 0)
    monkeypatch.setattr(centre, "COLD_STEPS", 12)
    solution = sample.solve(CPU)
    assert not solution.failed.any() and (solution.steps > 12).any()


def test_contradictory_reports_are_split_down_the_middle():
    sample = Sample.draw(2, 1, 8, Panel(2, 1))
    pilots, pmi = sample.pilots.repeat(1, 2, 1, 1), sample.pmi.repeat(1, 2)
    twice = replace(sample, pilots=pilots, pmi=pmi, cqi=sample.cqi * torch.tensor([1.0, 0.8]))
    solution, beams = twice.solve(CPU), twice.problem(CPU).reported_beams
    shares = (beams @ solution.point.covariance @ beams.mH).diagonal(dim1=1, dim2=2).real
    assert (solution.status == Status.RELAXED).all()
    assert (shares[:, 0] > 0.8).all() and (shares[:, 0] < 1).all() and (shares[:, 1] > 1).all()


def test_proposition_3_bounds_the_trace_and_detects_a_bound_that_is_too_small():
    sample = Sample.draw(4, 3, 8, Panel(2, 1))
    lower = trace_lower_bound(sample.problem(CPU))
    assert (lower > 0).all() and (lower <= 1).all()
    solution = replace(sample, trace_bound=0.9 * float(lower.min())).solve(CPU)
    assert (solution.status == Status.RELAXED).all()
    assert (trace(solution.point.covariance) < 1 + 1e-6).all()


def test_a_known_trace_is_met_where_the_bound_would_be_slack():
    problem = Sample.draw(24, 3, 4, Panel(2, 1), 1.1).problem(CPU)
    free, known = (
        centre.solve_centre(replace(problem, known_trace=flag), Point.cold(problem))
        for flag in (False, True)
    )
    assert (trace(free.point.covariance) < 0.99).any()
    assert (trace(known.point.covariance) - 1).abs().max() < 1e-6


def sample_of(log, bound=1.0):
    return Sample(*map(torch.from_numpy, log.values()), Panel(2, 2), bound)


def assert_fits(sample, covariance):
    beams = sample.pilots @ codewords(sample.ports)
    gains = (beams.conj() * (sample.trace_bound * covariance[:, None] @ beams)).real.sum(2)
    assert torch.equal(gains.argmax(2), sample.pmi)
    assert (gains.amax(2) / sample.cqi - 1).abs().max() < 1e-4


@pytest.mark.parametrize(
    ("pilots", "rounds", "bound"),
    [("cutting-plane", 16, 1.0), ("cutting-plane-random", 35, 1.0), ("posterior", 35, 2.0)],
)
def test_a_full_log_at_fixed_power_is_solved(pilots, rounds, bound):
    """After 35 designed pilots at fixed power, the centre is singular in double precision."""
    sample = sample_of(record(pilots, few_paths(1, rows=2), rounds), bound)
    solution = sample.solve(CPU)
    assert solution.status == Status.SOLVED and (1 / sample.cqi).max() > 30
    assert_fits(sample, solution.point.covariance)


@settings(max_examples=14)
@given(decades=st.floats(-6, 6), spread=st.floats(0, 2), seed=st.integers(0, 99))
def test_the_centre_is_found_whatever_the_scale_of_the_pilots(decades, spread, seed):
    sample = Sample.draw(1, 8, 16, Panel(2, 2))
    uneven = torch.from_numpy(generator(seed).random((1, 8)))
    power = 10 ** (decades + spread * (uneven - 0.5))
    pilots = sample.pilots * power.sqrt()[..., None, None]
    sample = replace(sample, pilots=pilots, cqi=sample.cqi * power)
    solution = sample.solve(CPU)
    assert solution.status == Status.SOLVED
    assert_fits(sample, solution.point.covariance)
    exact = polish(sample.instance(0), solution.point.covariance[0].numpy())
    assert relative_error(solution.point.covariance, torch.from_numpy(exact)) < 1e-4


@pytest.mark.parametrize("largest_dense", [4096, 0])
def test_exact_steps_agree_with_fast_ones_on_more_reports_than_unknowns(monkeypatch, largest_dense):
    sample = Sample.draw(2, 9, 4, Panel(2, 1), 1.5)
    expected = polish(sample.instance(0), sample.solve(CPU).point.covariance[0].numpy())
    monkeypatch.setattr(centre, "HEAVIEST_COLD", 0)
    monkeypatch.setattr(attempts, "LARGEST_DENSE", largest_dense)
    assert relative_error(sample.solve(CPU).point.covariance[:1], torch.from_numpy(expected)) < 1e-5


def test_a_log_is_relaxed_from_the_round_of_its_contradiction():
    sample = Sample.draw(3, 9, 8, Panel(2, 1))
    for trial, repeat in ((0, 2), (1, 7)):
        sample.pilots[trial, repeat] = sample.pilots[trial, 0]
        sample.pmi[trial, repeat] = sample.pmi[trial, 0]
        sample.cqi[trial, repeat] = 0.99 * sample.cqi[trial, 0]
    statuses = solve_log(sample.problem(CPU))[1]
    assert statuses.tolist() == [[0] * 2 + [1] * 7, [0] * 7 + [1] * 2, [0] * 9]


def test_one_free_direction_is_seen_however_it_lies(monkeypatch):
    """Three CQIs on two antennas leave one. A coarser width makes the misses frequent enough."""
    monkeypatch.setattr("ccm_torch.solver.verdicts.POINT_WIDTH", 1e-3)
    trials = 10_000
    problem = Problem.empty(trials, 2, GainMap.of(Panel(1, 1), CPU), 0.0, use_pmi=False)
    every = torch.ones(trials, dtype=torch.bool)
    for seed in range(3):
        pilot = rayleigh(trials, 2, 2, seed=seed)
        cqi = (pilot @ codewords(Panel(1, 1))[:, 0]).abs().square().sum(1) / 2
        problem = problem.with_report(pilot, every.long() - 1, cqi, every)
    point = Point.cold(problem).grown(problem)
    equations = linearise(problem, point, 0)
    assert infeasibility(point, equations).max() < 1e-12
    assert not has_no_width(problem, point, equations).any()


def test_a_contradiction_is_found_where_the_first_cold_steps_jam():
    """Two reports on a channel that has moved, whose CQIs differ by a factor of 2,000."""
    log = np.load(ROOT / "tests/data/jamming_log.npz")
    problem, heard = Problem.empty(1, 16, GainMap.of(Panel(4, 2), CPU), 0.1), torch.tensor([True])
    for report in zip(*(torch.from_numpy(log[name]) for name in ("Q", "pmi", "cqi")), strict=True):
        problem = problem.with_report(*(part[None] for part in report), heard)
    assert centre.solve_centre(problem, Point.cold(problem)).status == Status.RELAXED
