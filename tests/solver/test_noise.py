"""Declared noise relaxes the centre problem early, and by as much as it warrants."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from ccm_torch import Report, Status, type1_codebook
from ccm_torch.diagnostics.problems import Sample, relative_error
from ccm_torch.methods.noise import warranted_give
from ccm_torch.nr.feedback import Feedback
from ccm_torch.nr.panel import Panel
from ccm_torch.solver import attempts
from ccm_torch.solver.centre import solve_centre
from ccm_torch.solver.point import Point
from tests.margins import assert_mean
from tests.support import CPU, few_paths, play, precision, rayleigh, record, start

NOISES = [{"ceq_db": 10}, {"ceq_db": 0}, {"snr_db": 20, "cqi_step_db": 2}]


@pytest.fixture
def exact_steps(monkeypatch):
    """For each exact step taken, whether its trials were relaxed."""
    taken, step = [], attempts.exact_step
    monkeypatch.setattr(
        attempts, "exact_step", lambda *a: taken.extend(a[0].relaxed.tolist()) or step(*a)
    )
    return taken


@pytest.mark.parametrize("noise", NOISES)
def test_a_noisy_loop_and_its_log_agree_and_spend_no_exact_step_unrelaxed(noise, exact_steps):
    channel, log, statuses = few_paths(11, rows=2), [], []
    loop, user = start("cutting-plane", channel, **noise)
    for _ in range(20):
        pmi, cqi = user.report(loop.pilot)
        sent = loop.transmitter.transmission
        log.append((sent.pilot, pmi, cqi * sent.excess, pmi >= 0))
        statuses.append(loop.step(Feedback(pmi, cqi, pmi >= 0)).status)
    assert_mean(statuses[0] == Status.SOLVED, typically=0.91, above=0.05)
    assert_mean(statuses[-1] == Status.RELAXED, typically=0.99, above=0.5)
    replayed = start("cutting-plane", channel, **noise)[0]
    pilots, *reports = (torch.stack(part, 1) for part in zip(*log, strict=True))
    assert torch.equal(replayed.replay(pilots, Feedback(*reports)), torch.stack(statuses, 1))
    assert relative_error(replayed.estimate.covariance, loop.estimate.covariance) < 1e-5
    assert all(exact_steps)


@pytest.mark.parametrize(
    ("noise", "give"),
    [
        ({}, 0),
        ({"cqi_step_db": 0}, 0),
        ({"cqi_step_db": 2}, math.log(10**0.2) / 12**0.5),
        ({"ceq_db": 20}, 3 * (0.01 / 4) ** 0.5),
        # The floor is tr C / N_A / SNR = 1e-3, and the gain as sent is 0.4 / 2².
        ({"snr_db": 20}, 3 * (1e-3 / 0.1) ** 0.5),
    ],
)
def test_the_give_follows_from_the_declared_noise(noise, give):
    context, one = start("cutting-plane", few_paths(1), **noise)[0].context, torch.ones(1).double()
    report = Report(2 * context.first_pilot, one.long(), 0.4 * one, one > 0)
    assert float(warranted_give(context, report, 3.2 * one)) == pytest.approx(give)


def test_of_two_contradictory_reports_the_noisier_gives_way():
    sample = Sample.draw(2, 1, 8, Panel(2, 1))
    pilots, pmi = sample.pilots.repeat(1, 2, 1, 1), sample.pmi.repeat(1, 2)
    twice = replace(sample, pilots=pilots, pmi=pmi, cqi=sample.cqi * torch.tensor([1.0, 0.7]))
    gives = torch.tensor([[0.02, 1.0], [1.0, 0.02]]).double()
    problem = replace(twice.problem(CPU), noise_give=gives)
    solution, beams = solve_centre(problem, Point.cold(problem)), problem.reported_beams
    shares = (beams @ solution.point.covariance @ beams.mH).diagonal(dim1=1, dim2=2).real
    assert (solution.status == Status.RELAXED).all()
    # Each is missed by its softness times the force on it.
    missed = (
        problem.relaxing(torch.ones(2, dtype=torch.bool)).softness * solution.point.cqi_price
    )[..., 0]
    torch.testing.assert_close(shares - 1, missed, rtol=0, atol=1e-5)
    assert (missed.diagonal().abs() < 0.2 * missed.flip(1).diagonal().abs()).all()


def test_exact_reports_that_leave_next_to_no_room_are_not_relaxed():
    estimates = play(*start("cutting-plane-random", rayleigh(3, 1, 4), ports=2, panel="2x1"), 14)
    assert all((estimate.status != Status.RELAXED).all() for estimate in estimates)


def test_a_noisy_log_at_fixed_power_keeps_its_beam_and_a_low_b_is_named(ccm, exact_steps):
    channel = few_paths(22, rows=2)
    np.savez("log.npz", **(log := record("posterior", channel, 20, cqi_step_db=2)))
    command = ["estimate", "log.npz", "--method", "cutting-plane", "--cqi-step-db", 2]
    status, _, errors = ccm(*command, "--out", "c.npz")
    beams = type("Found", (), {"beam": torch.from_numpy(np.load("c.npz")["beam"])})
    # Now and then the check of the log takes one of the first trials for a moving one.
    assert status == 0 and errors.count("warning") == " ".join(errors.split()).count("of the first")
    assert_mean(precision(channel, beams), typically=0.9, above=0.8)
    assert all(exact_steps)
    np.savez("log.npz", **{name: values[:4] for name, values in log.items()})
    reported = np.take_along_axis(
        log["Q"] @ type1_codebook(2, 2).numpy(), log["pmi"][..., None, None], 3
    )
    shown = (log["cqi"] / np.linalg.norm(reported, axis=(2, 3)) ** 2)[:4].max()
    assert "a trace over b" in ccm(*command, "--trace-bound", 0.6 * shown, "--out", "low.npz")[2]


def test_designed_pilots_leave_a_sector_whose_weak_directions_are_under_the_noise_floor():
    channel = rayleigh(70, 1, 8)
    estimates = play(*start("cutting-plane", channel, ports=4, panel="4x1", snr_db=30), 40)
    # The sector holds about 0.6.
    assert_mean(precision(channel, estimates[-1]), typically=0.88, above=0.79)
