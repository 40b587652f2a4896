"""Simulation-based calibration: a truth drawn from the prior ranks uniformly among the samples.

Prior and reports follow the model here, so a failure is the sampler's.
"""

import pytest
import scipy.stats
import torch

from ccm_torch.core.linalg import abs2
from ccm_torch.methods.loop import Loop
from ccm_torch.methods.model import estimator, evidence, hypotheses, posterior, process
from ccm_torch.methods.model.hypotheses import Hypothesis, ModelAverage
from ccm_torch.methods.model.sampler import Chains, without_stuck
from ccm_torch.methods.names import resolve_method
from ccm_torch.methods.settings import MethodSettings
from ccm_torch.nr.feedback import Feedback
from tests.methods.model.rig import FIXED, MOVING
from tests.seeds import SHIFT

TRIALS, ROUNDS, ROWS, ANTENNAS, PORTS, CHAINS = 400, 4, 2, 4, 2, 4
BY_CHANCE = 1e-6  # each p-value is under this as rarely as 4.9 standard errors are passed


def ranks_of_the_truth(monkeypatch, method, doppler):
    """By two shares of the power in what the UE received: (2, trials)."""

    kind = resolve_method(method).estimator
    monkeypatch.setattr(kind, "HYPOTHESES", (Hypothesis(1.0, doppler),))
    monkeypatch.setattr(hypotheses, "ModelAverage", lambda n, _, *rest: ModelAverage(n, [1], *rest))
    monkeypatch.setattr(process, "NUGGET", 1e-3)
    generator = torch.Generator().manual_seed(SHIFT)

    def normal(*shape):
        return torch.randn(TRIALS, *shape, dtype=torch.complex128, generator=generator)

    steps = torch.arange(ROUNDS).double()
    values, vectors = torch.linalg.eigh(process.correlation(doppler * (steps[:, None] - steps)))
    root = (vectors * values.clamp_min(0).sqrt()).to(torch.complex128)
    track = torch.einsum("st,ntra->snra", root, normal(ROUNDS, ROWS, ANTENNAS))
    settings = MethodSettings(chains=CHAINS, best_sector=False)
    loop = Loop(resolve_method(method), normal(ANTENNAS, PORTS), settings, rank=ROWS)
    for channel in track:
        gains = abs2(channel @ loop.pilot @ loop.context.codebook).sum(1)
        leads = evidence.SHARPNESS * (gains[:, None] / gains[..., None] - 1)
        pmi = (-leads.logsumexp(2)).exp().multinomial(1, generator=generator)
        noise = evidence.CQI_SPREAD / evidence.SHARPNESS * torch.randn(TRIALS, generator=generator)
        cqi = gains.gather(1, pmi)[:, 0] * noise.exp()
        loop.step(Feedback(pmi[:, 0], cqi, cqi > 0))

    own, beams = loop.estimator, loop.estimator._evidence().beams
    by_round = beams.to(track.dtype).unflatten(2, (ROUNDS, PORTS)).permute(2, 0, 1, 3)
    truth = (track @ by_round).permute(1, 2, 0, 3).flatten(2)[:, :, None]
    samples = own.state if doppler else process.times(own.state, beams)
    powers = abs2(torch.cat([truth, samples], 2)).sum(1)
    shares = (powers / powers.sum(2, keepdim=True))[..., [1, -1]]
    return (shares[:, 1:] < shares[:, :1]).sum(1).T


def uniformity(ranks):
    return min(scipy.stats.chisquare(one.bincount(minlength=CHAINS + 1)).pvalue for one in ranks)


@pytest.mark.parametrize(("method", "doppler"), [(FIXED, 0.0), (MOVING, 0.5)])
def test_the_truth_ranks_uniformly_among_the_chains(monkeypatch, method, doppler):
    assert uniformity(ranks_of_the_truth(monkeypatch, method, doppler)) > BY_CHANCE


def test_chains_that_hardly_move_are_found_out(monkeypatch):
    move = posterior.trajectory
    monkeypatch.setattr(estimator, "EARLY_ROUNDS", 0)
    monkeypatch.setattr(
        posterior, "trajectory", lambda to, at, step, *rest: move(to, at, 0 * step + 0.003, *rest)
    )
    assert uniformity(ranks_of_the_truth(monkeypatch, FIXED, 0.0)) < BY_CHANCE**2


def test_only_a_chain_whose_energy_is_far_over_the_best_or_lost_is_replaced():
    value = torch.arange(4.0).view(1, 1, 4, 1)
    chains = Chains(value, value, torch.tensor([[2.0, 0, torch.nan, 80]]))
    assert without_stuck(chains).flatten().tolist() == [0, 1, 1, 1]
