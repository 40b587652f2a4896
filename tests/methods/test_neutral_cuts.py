import itertools

import pytest
import torch

from ccm_torch import Estimate, Report
from ccm_torch.core.linalg import abs2, polar_factor
from ccm_torch.methods.baseline import unbiased_bases
from ccm_torch.methods.cutting_plane import pilots as cuts
from tests.support import rayleigh, start


def design(rank, method="cutting-plane", **settings):
    """An estimate of that rank, the last pilot, and the next."""
    root = rayleigh(3, rank, 16, seed=rank)
    loop, _ = start(method, root, **settings)
    ones = torch.ones(3)
    report = Report(rayleigh(3, 16, 8, seed=99), ones.long(), ones.double(), ones > 0)
    estimate = Estimate(root.mH @ root)
    return (
        estimate,
        report.pilot,
        loop.transmitter.design.next_pilot(estimate, report),
        loop.context.codebook,
    )


@pytest.mark.parametrize("rank", [16, 11, 8, 3])
def test_propositions_1_and_2_give_the_target_matrix(rank):
    estimate, _, _, codebook = design(rank)
    values, vectors = estimate.spectrum
    roots, codeword = cuts.inverse_roots(values), codebook.T[[5, 77, 200]]
    spectrum = torch.linspace(1, 0.3, 8).double() * (roots[:, :8] > 0)
    factor = cuts.target_factor(codeword, spectrum)
    rotation = polar_factor(rayleigh(3, 16, 8) * (roots[..., None] > 0) * (spectrum[:, None] > 0))
    pilot, target = cuts.neutral_pilot(vectors, roots, rotation, factor), factor.mH @ factor
    torch.testing.assert_close(pilot.mH @ estimate.covariance @ pilot, target)
    torch.testing.assert_close(target @ codeword[..., None], codeword[..., None])
    torch.testing.assert_close(torch.linalg.eigvalsh(target).flip(1), spectrum)


@pytest.mark.parametrize("rank", [16, 11, 3])
@pytest.mark.parametrize("method", ["cutting-plane", "cutting-plane-random"])
def test_equal_sigma_whitens_the_estimate_and_the_null_space_is_probed(rank, method):
    estimate, _, pilot, _ = design(rank, method)
    values = torch.linalg.eigvalsh(pilot.mH @ estimate.covariance @ pilot).flip(1)
    torch.testing.assert_close(values, (torch.arange(8) < rank).double().expand(3, 8))
    assert (abs2(estimate.spectrum[1][..., rank:].mH @ pilot).sum(2) > 0.1).all()


def test_the_reuse_strategy_aims_at_the_best_codeword_of_the_last_pilot():
    estimate, last, pilot, codebook = design(16, codeword="reuse", spectrum="sampled")
    beams = torch.stack([last, pilot]) @ codebook
    best = (beams.conj() * (estimate.covariance @ beams)).real.sum(2).argmax(2)
    assert torch.equal(*best)


def test_the_designed_rotation_beats_random_ones_at_its_objective():
    _, last, designed, _ = design(16)
    for seed in range(5):
        random = design(16, rotation="random", seed=seed)[2]
        assert (((designed - random).conj() * last).real.sum((1, 2)) < 0).all()


def test_principal_pilots_are_a_neutral_cut_in_the_leading_eigenspace():
    estimate, _, pilot, _ = design(16, "cutting-plane-principal")
    assert (pilot.mH @ estimate.covariance @ pilot - torch.eye(8)).abs().max() < 1e-10
    assert (estimate.spectrum[1][..., 8:].mH @ pilot).abs().max() < 1e-10


@pytest.mark.parametrize("dimension", [2, 3, 4])
def test_the_baselines_bases_are_mutually_unbiased(dimension):
    bases = unbiased_bases(dimension)
    assert len(bases) == dimension + 1
    for one, other in itertools.combinations(bases, 2):
        assert (abs2(one.mH @ other) - 1 / dimension).abs().max() < 1e-12
        assert (other.mH @ other - torch.eye(dimension)).abs().max() < 1e-12
