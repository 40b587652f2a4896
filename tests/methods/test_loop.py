import pytest
import torch

from ccm_torch import Report, Status
from ccm_torch.core.linalg import abs2, squared_norm, trace
from ccm_torch.methods.loop import Loop
from ccm_torch.methods.names import METHODS, resolve_method
from ccm_torch.methods.settings import MethodSettings
from ccm_torch.nr.feedback import Feedback
from ccm_torch.solver.attempts import Solution
from tests.margins import assert_mean
from tests.support import few_paths, play, precision, rayleigh, start


@pytest.mark.parametrize("rows", [1, 2])
@pytest.mark.parametrize("method", ["cutting-plane", "cutting-plane-principal", "cqi-only"])
def test_the_true_covariance_stays_feasible_and_the_centre_fits_every_report(method, rows):
    channel = rayleigh(3, rows, 16)
    loop, user = start(method, channel)
    for _ in range(12):
        (estimate,) = play(loop, user, 1)
        problem = loop.estimator.problem
        assert (estimate.status == Status.SOLVED).all() and (
            trace(estimate.covariance) < 1 + 1e-6
        ).all()
        for covariance, tolerance in ((channel.mH @ channel, 1e-9), (estimate.covariance, 1e-4)):
            beams = problem.probes.mH @ loop.context.codebook
            gains = (beams.conj() * (covariance[:, None] @ beams)).real.sum(2)
            assert (gains[..., 0] - 1).abs().max() < tolerance
            assert gains.max() < 1 + tolerance or method == "cqi-only"


@pytest.mark.parametrize("method", METHODS)
def test_every_pilot_is_sent_at_the_power_of_the_first(method):
    loop, user = start(method, few_paths(2))
    for _ in range(3):
        play(loop, user, 1)
        assert (squared_norm(loop.pilot) - 8).abs().max() < 1e-9


@pytest.mark.parametrize("method", METHODS)
def test_a_nan_report_is_counted_and_spares_the_other_trials(method):
    runs = []
    for poison in (1.0, torch.nan):
        loop, user = start(method, few_paths(3))
        before = play(loop, user, 1)[-1]
        pmi, cqi = user.report(loop.pilot)
        runs.append(loop.step(Feedback(pmi, cqi * torch.tensor([1, poison, 1]), pmi >= 0)))
    clean, spoilt = runs
    assert spoilt.status.tolist() == [0, Status.FAILED, 0]
    assert torch.equal(spoilt.covariance[1], before.covariance[1]) == (method != "tracker")
    assert (spoilt.covariance - clean.covariance)[::2].abs().max() < 1e-6
    assert (play(loop, user, 1)[-1].status == Status.SOLVED).all()


@pytest.mark.parametrize("method", ["cutting-plane", "posterior", "baseline"])
@pytest.mark.parametrize(
    "noise", [{"ceq_db": -5}, {"ceq_db": 10}, {"cqi_step_db": 2}, {"snr_db": 0}]
)
@pytest.mark.usefixtures("short_chains")
def test_noisy_reports_give_proper_covariances(method, noise):
    for estimate in play(*start(method, rayleigh(3, 2, 8), ports=4, **noise), 12):
        covariance = estimate.covariance
        assert (estimate.status != Status.FAILED).all()
        torch.testing.assert_close(covariance, covariance.mH)
        assert (torch.linalg.eigvalsh(covariance)[:, 0] > -1e-12 * trace(covariance)).all()


@pytest.mark.parametrize("rows", [1, 2])
def test_a_collapsed_set_holds_its_estimate(rows):
    channel = rayleigh(3, rows, 4)
    estimates = play(*start("cutting-plane-random", channel, ports=2, panel="2x1"), 40)
    assert all((estimate.status != Status.FAILED).all() for estimate in estimates)
    assert (estimates[-10].status == Status.COLLAPSED).all()
    assert torch.equal(estimates[-10].covariance, estimates[-1].covariance)
    assert squared_norm(estimates[-1].covariance - channel.mH @ channel).sqrt().max() < 1e-4


def test_a_true_collapse_that_is_doubted_holds_against_a_rounded_report():
    channel = rayleigh(3, 4, 4)
    loop, _ = started = start("cutting-plane-random", channel, ports=4, panel="2x1")
    before = play(*started, 20)[-1]
    loop.estimator.doubted = True
    cqi, pmi = abs2(channel @ loop.pilot @ loop.context.codebook).sum(1).max(1)
    after = loop.estimator.update(Report(loop.pilot, pmi, 1.001 * cqi, cqi > 0))
    assert (after.status == Status.COLLAPSED).all()
    assert torch.equal(after.covariance, before.covariance)


@pytest.mark.parametrize("strength", [100, 1, 1e-2, 1e-3])
@pytest.mark.parametrize(
    ("rounds", "status"),
    [(13, Status.SOLVED), (14, Status.SOLVED), (15, Status.SOLVED), (20, Status.COLLAPSED)],
)
def test_only_a_single_point_is_collapsed_at_any_pilot_power(rounds, status, strength):
    """A covariance of full rank on 4 antennas has 16 unknowns."""
    channel = rayleigh(6, 4, 4)
    pilots = strength * rayleigh(6 * rounds, 4, 2, seed=1).view(6, rounds, 4, 2)
    settings = MethodSettings(panel="2x1", trace_bound=2.0)
    loop = Loop(resolve_method("cutting-plane"), pilots[:, 0], settings, rank=4)
    cqi, pmi = abs2(channel[:, None] @ pilots @ loop.context.codebook).sum(2).max(2)
    statuses = loop.replay(pilots, Feedback(pmi, cqi, cqi > 0))
    assert (statuses[:, :13] == Status.SOLVED).all() and (statuses[:, -1] == status).all()
    assert (loop.estimate.status == status).all()


def test_a_covariance_of_full_rank_collapses_in_the_round_that_fixes_its_last_unknown():
    estimates = play(*start("cqi-only", rayleigh(12, 4, 4), ports=4, panel="2x1"), 16)
    assert_mean(estimates[-2].status == Status.COLLAPSED, typically=0, below=0.3)
    assert_mean(estimates[-1].status == Status.COLLAPSED, typically=1, above=0.7)


def test_designed_pilots_find_a_covariance_of_full_rank_before_the_estimate_holds():
    channel = rayleigh(8, 4, 4)
    estimate = play(*start("cutting-plane", channel, ports=2, panel="2x1"), 24)[-1]
    assert_mean(estimate.status == Status.COLLAPSED, typically=1, above=0.7)
    errors = squared_norm(estimate.covariance - channel.mH @ channel).sqrt()
    assert_mean(errors < 5e-3, typically=1, above=0.7)


def test_a_station_with_weak_pilots_does_not_stop_learning_early():
    channel = rayleigh(6, 4, 4)
    pilots = 1e-2 * rayleigh(6 * 14, 4, 2, seed=1).view(6, 14, 4, 2).transpose(0, 1)
    settings = MethodSettings(panel="2x1", trace_bound=2.0)
    context = Loop(resolve_method("cutting-plane"), pilots[0], settings, rank=4).context
    estimator = resolve_method("cutting-plane").estimator(context)
    for pilot in pilots:
        cqi, pmi = abs2(channel @ pilot @ context.codebook).sum(1).max(1)
        assert (estimator.update(Report(pilot, pmi, cqi, cqi > 0)).status == Status.SOLVED).all()


def test_the_baseline_is_the_cqi_weighted_mean_of_the_reported_beams():
    loop, user = start("baseline", few_paths(1))
    first, total = loop.pilot, 0
    for _ in range(15):
        pmi, cqi = user.report(loop.pilot)
        beam = loop.pilot[0] @ loop.context.codebook[:, pmi]
        total = total + cqi * beam @ beam.mH
        (estimate,) = play(loop, user, 1)
    torch.testing.assert_close(estimate.covariance[0], total / 15)
    torch.testing.assert_close(loop.pilot, first)


def test_principal_pilots_find_the_beam():
    channel = few_paths(12)
    estimate = play(*start("cutting-plane-principal", channel), 25)[-1]
    assert_mean(precision(channel, estimate), typically=0.95, above=0.86)
    assert (abs2(estimate.beams(3).mH @ estimate.beams(3)) - torch.eye(3)).abs().max() < 1e-12


def test_a_trial_that_keeps_failing_is_given_up(monkeypatch):
    attempts = []

    def never_solves(problem, point, wanted):
        attempts.append(bool(wanted))
        return Solution.unsolved(point.grown(problem))

    monkeypatch.setattr("ccm_torch.methods.cutting_plane.estimator.solve_centre", never_solves)
    estimates = play(*start("cutting-plane", few_paths(1)), 5)
    assert attempts == [True, True, True, False, False] and estimates[-1].status == Status.FAILED


def test_the_designed_rotation_on_two_ports_finds_no_contradiction_and_no_wrong_point(monkeypatch):
    """It drives Ĉ so near to singular that some trials fail, and say so."""
    monkeypatch.setattr(
        "ccm_torch.methods.cutting_plane.estimator.MOST_FAILURES", 1
    )  # each takes seconds
    channel = rayleigh(4, 1, 4)
    estimates = play(*start("cutting-plane", channel, ports=2, panel="2x1"), 18)
    assert not any((estimate.status == Status.RELAXED).any() for estimate in estimates)
    errors = squared_norm(estimates[-1].covariance - channel.mH @ channel).sqrt()
    collapsed = estimates[-1].status == Status.COLLAPSED  # 24 in 25 are
    assert collapsed.any() and (errors[collapsed] < 0.01).all()
