"""With Gaussian reports the posterior is known, and the process must give it."""

import pytest
import torch

from ccm_torch.core.linalg import cholesky
from ccm_torch.methods.model import process as gaussian
from ccm_torch.methods.model.estimate import second_moments
from ccm_torch.methods.model.process import Process, correlation, correlation_slope
from tests.support import rayleigh

ANTENNAS, ROUNDS, WIDTH, STIFFNESS = 6, 3, 2, 5.0
SIZE = ROUNDS * WIDTH


def problem(doppler):
    roots, beams = rayleigh(1, 9, ANTENNAS)[0], 4 * rayleigh(1, ANTENNAS, SIZE, seed=1)[0]
    steps = torch.arange(ROUNDS + 1.0)
    return roots.mH @ roots, beams, correlation(doppler * (steps[:, None] - steps)).double()


def built(prior, beams, kernel, is_fixed):
    stiffness = torch.full((1, SIZE), STIFFNESS, dtype=torch.float64)
    return Process(prior[None, None], beams[None], stiffness, None if is_fixed else kernel[None])


def covariance_of_reports(prior, beams, kernel, noise):
    by_amplitude = kernel[:-1, :-1].repeat_interleave(WIDTH, 0).repeat_interleave(WIDTH, 1)
    return by_amplitude * (beams.mH @ prior @ beams) + noise * torch.eye(SIZE)


def exact_samples(process, observed):
    """Of the energy Λ |Y − observed|²: values with just the right two moments, and slopes."""
    mean = STIFFNESS * observed @ process.from_beams[0]
    offsets = torch.eye(mean.shape[1], dtype=mean.dtype) * mean.shape[1] ** 0.5
    values = (mean + torch.cat([offsets, -offsets]))[None, None]
    amplitudes = process.amplitudes(values)
    return values, process.slope(values, amplitudes, STIFFNESS * (amplitudes - observed))


@pytest.mark.parametrize("doppler", [0.0, 0.5])
def test_the_next_channel_has_the_moment_of_a_gaussian_regression(monkeypatch, doppler):
    monkeypatch.setattr(gaussian, "NUGGET", 1e-6)
    (prior, beams, kernel), observed = problem(doppler), rayleigh(1, 1, SIZE, seed=2)[0]
    process = built(prior, beams, kernel, is_fixed=not doppler)
    given = process.conditional(*exact_samples(process, observed))
    cross = prior @ beams * kernel[-1, :-1].repeat_interleave(WIDTH)
    gain = torch.linalg.solve(covariance_of_reports(prior, beams, kernel, 1 / STIFFNESS), cross.mH)
    moment = (observed @ gain).mH @ (observed @ gain) + prior - cross @ gain
    torch.testing.assert_close(given.band_moment[0], moment, atol=1e-4, rtol=0)
    stein = second_moments(given.means[:, None], given.centres[:, None], given)
    torch.testing.assert_close(stein[0, 0], moment, atol=1e-3, rtol=0)


def test_found_less_expected_is_the_slope_of_the_evidence(monkeypatch):
    monkeypatch.setattr(gaussian, "NUGGET", 1e-6)
    (prior, beams, kernel), observed = problem(0.0), rayleigh(1, 1, SIZE, seed=2)[0]
    process = built(prior, beams, kernel, is_fixed=True)
    given = process.conditional(*exact_samples(process, observed))
    covariance = covariance_of_reports(prior.requires_grad_(), beams, kernel, 1 / STIFFNESS)
    energy = observed @ torch.linalg.solve(covariance, observed.mH) + covariance.logdet()
    (slope,) = torch.autograd.grad(-energy.real.sum(), prior)
    torch.testing.assert_close((given.found - given.expected)[0, 0], slope, atol=1e-3, rtol=0)


def test_the_doppler_gets_the_slope_of_the_evidence_and_its_fisher_information(monkeypatch):
    monkeypatch.setattr(gaussian, "NUGGET", 1e-6)
    (prior, beams, kernel), observed = problem(0.5), rayleigh(1, 1, SIZE, seed=2)[0]
    process, steps = built(prior, beams, kernel, is_fixed=False), torch.arange(ROUNDS + 1.0)
    phases = 0.5 * (steps[:, None] - steps).double()
    change = correlation_slope(phases)[None, :-1, :-1]
    slope, information = process.along(change, *exact_samples(process, observed))

    def evidence(step):
        faster = correlation(phases * (1 + step))
        total = covariance_of_reports(prior, beams, faster, 1 / STIFFNESS)
        return total, -(observed @ torch.linalg.solve(total, observed.mH) + total.logdet()).real

    (low, less), (high, more) = evidence(-1e-5), evidence(1e-5)
    relative = torch.linalg.solve(low, high - low) / 2e-5
    torch.testing.assert_close(slope, (more - less)[0] / 2e-5, atol=5e-3, rtol=5e-3)
    torch.testing.assert_close(
        information[0], (relative @ relative).trace().real, atol=0, rtol=5e-3
    )


@pytest.mark.parametrize("is_fixed", [True, False])
def test_a_state_comes_back_as_it_entered_and_has_the_priors_energy(is_fixed):
    prior, beams, kernel = problem(0.5)
    process, state = built(prior, beams, kernel, is_fixed), rayleigh(1, 4, SIZE, seed=3)[None]
    value = process.entered(state, state)
    torch.testing.assert_close(process.state(value), state)
    covariance = covariance_of_reports(prior, beams, kernel, gaussian.NUGGET / STIFFNESS)
    inverse = torch.linalg.inv(prior if is_fixed else covariance)
    energy = (state @ inverse * state.conj()).real.sum((1, 3))
    found = process.energy(value, process.amplitudes(value))
    torch.testing.assert_close(found, energy, rtol=1e-2, atol=0)


def test_a_failed_factor_spoils_its_own_trial_visibly():
    factors = cholesky(torch.tensor([1.0, -1.0])[:, None, None] * torch.eye(3))
    assert torch.equal(factors[0], torch.eye(3)) and factors[1].isnan().all()
