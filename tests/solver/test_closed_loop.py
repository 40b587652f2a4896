"""The paper's pilots magnify errors in Ĉ's weak directions, so its loop is the hardest test."""

from dataclasses import replace

import pytest

from ccm_torch.diagnostics.check import in_the_papers_loop
from ccm_torch.diagnostics.problems import relative_error
from ccm_torch.solver import attempts, centre
from tests.support import CPU, few_paths, play, rayleigh, start


def test_the_papers_loop_passes_its_checks_at_full_size():
    assert [one for one in in_the_papers_loop(CPU) if not one.passed] == []


def test_those_checks_notice_a_slight_error_in_the_weak_directions(monkeypatch):
    rebuild = attempts.from_multipliers

    def slightly_off(problem, point):
        rebuilt, change = rebuild(problem, point)
        basis = rebuilt.basis + 1e-5 * rebuilt.basis @ rayleigh(1, 32, 32)
        return replace(rebuilt, basis=basis), change

    monkeypatch.setattr(attempts, "from_multipliers", slightly_off)
    assert not any(one.passed for one in in_the_papers_loop(CPU, trials=1))


@pytest.mark.parametrize("rows", [1, 2])
def test_the_loop_follows_one_of_exact_solves(monkeypatch, rows):
    """By round 7 the pilots have magnified rounding 1e10 times, and have left the first sector."""
    channel = few_paths(6, rows)
    fast = play(*start("cutting-plane", channel), 7)
    monkeypatch.setattr(centre, "HEAVIEST_FAST", 0)
    monkeypatch.setattr(centre, "HEAVIEST_COLD", 0)
    exact = play(*start("cutting-plane", channel), 7)
    errors = [relative_error(a.covariance, b.covariance) for a, b in zip(fast, exact, strict=True)]
    assert max(errors[:4]) < 2e-6 and max(errors) < 0.02
