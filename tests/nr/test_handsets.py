import numpy as np
import pytest
import torch

from ccm_torch import InputError, type1_codebook
from ccm_torch.nr.catalogue import Catalogue
from ccm_torch.nr.cqi import thresholds
from ccm_torch.nr.handset import Handset
from ccm_torch.nr.panel import PORT_LAYOUTS, Panel
from tests.support import CPU, rayleigh

LAYOUTS = [shape for shapes in PORT_LAYOUTS.values() for shape in shapes]


@pytest.mark.parametrize("shape", LAYOUTS)
def test_every_codebook_has_orthogonal_layers_and_mode_2_only_renumbers(shape):
    catalogue = Catalogue.of(Panel(*shape), 2, CPU)
    for rank in range(1, min(4, Panel(*shape).size) + 1):
        book = (
            type1_codebook(*shape, rank, mode=2)
            .reshape(Panel(*shape).size, rank, -1)
            .permute(2, 0, 1)
        )
        assert (book.mH @ book - torch.eye(rank) / rank).abs().max() < 1e-7
        ri, pmi = torch.full((len(book),), rank), torch.arange(len(book))
        torch.testing.assert_close(
            catalogue.precoder(ri, catalogue.in_mode_1(ri, pmi))[..., :rank], book
        )


def test_codewords_are_those_of_the_standards_tables():
    def beam(across, down, columns=2):
        return np.kron(
            np.exp(2j * np.pi * across * np.arange(columns) / (4 * columns)),
            [1, np.exp(2j * np.pi * down / 8)],
        )

    # (2, 2): i11 = 3, i12 = 5, i13 = 3 stands for (O1, O2), and i2 = 1 for φ = j.
    first, second = beam(3, 5), beam(7, 9)
    expected = np.block([[first, 1j * first], [second, -1j * second]]).T / 4
    np.testing.assert_allclose(
        type1_codebook(2, 2, 2)[..., ((3 * 8 + 5) * 4 + 3) * 2 + 1], expected, atol=1e-12
    )
    # Mode 2: i11 = 1, i12 = 2 and i2 = 6 name the beam (3, 4) with φ = −1.
    expected = np.block([beam(3, 4), -beam(3, 4)]) / 8**0.5
    np.testing.assert_allclose(
        type1_codebook(2, 2, mode=2)[:, (1 * 4 + 2) * 16 + 6], expected, atol=1e-12
    )
    # (4, 2) at rank 3: one beam on half the panel, with θ = j and φ = 1.
    signs = np.array([[1, 1, 1], [1j, -1j, 1j], [1, 1, -1], [1j, -1j, -1j]])
    expected = np.kron(signs, beam(5, 1)[:, None]) / 48**0.5
    np.testing.assert_allclose(
        type1_codebook(4, 2, 3)[..., ((5 * 8 + 1) * 4 + 2) * 2], expected, atol=1e-12
    )


@pytest.mark.parametrize(
    ("arguments", "cause"), [((2, 2, 5), "rank 5"), ((1, 1, 3), "rank 3"), ((2, 2, 1, 3), "mode")]
)
def test_ranks_and_modes_outside_the_standard_are_refused_by_name(arguments, cause):
    with pytest.raises(InputError, match=cause):
        type1_codebook(*arguments)


# The column "efficiency" of TS 38.214, tables 5.2.2.1-2 to -4, in units of 1e-4.
SHARED = [14766, 19141, 24063, 27305, 33223, 39023, 45234]
EFFICIENCIES = {
    1: [1523, 2344, 3770, 6016, 8770, 11758, *SHARED, 51152, 55547],
    2: [1523, 3770, 8770, *SHARED, 51152, 55547, 62266, 69141, 74063],
    3: [586, 977, 1523, 2344, 3770, 6016, 8770, 11758, *SHARED],
}


@pytest.mark.parametrize("table", EFFICIENCIES)
def test_the_cqi_tables_have_the_standards_efficiencies(table):
    efficiencies = (1 + thresholds(table, 0.0, CPU)).log2()
    assert (1e4 * efficiencies).tolist() == pytest.approx(EFFICIENCIES[table], abs=0.6)


def test_the_handset_maximises_the_mean_summed_rate_of_an_mmse_receiver():
    measured = (
        rayleigh(12, 3 * 4, 4).view(12, 3, 4, 4) * torch.logspace(-1, 2.2, 12)[:, None, None, None]
    )
    handset = Handset(Panel(2, 1), CPU, max_rank=4, mode=1, snr=10.0, table=2, offset_db=3.0)
    pmi, cqi, ri = handset.report(measured)
    for trial, bands in enumerate(measured.numpy()):
        rates = {}
        for rank in range(1, 5):
            layers = (
                bands
                @ type1_codebook(2, 1, rank)
                .numpy()
                .reshape(4, rank, -1)
                .transpose(2, 0, 1)[:, None]
            )
            errors = (
                np.linalg.inv(np.eye(rank) + 10 * layers.conj().mT @ layers).diagonal(0, 2, 3).real
            )
            rates[rank] = -np.log(errors).sum(2).mean(1)
        rate = rates[int(ri[trial])][pmi[trial]]
        assert rate == pytest.approx(max(own.max() for own in rates.values()))
        assert (
            cqi[trial] == (np.expm1(rate / int(ri[trial])) >= thresholds(2, 3.0, CPU).numpy()).sum()
        )
    assert {1, 4} <= set(ri.tolist()) and {0, 15} <= set(cqi.tolist())
