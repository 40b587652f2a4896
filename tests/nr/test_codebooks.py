import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from ccm_torch import InputError, first_pilots, type1_codebook
from ccm_torch.core.linalg import abs2, to_coordinates
from ccm_torch.nr.atoms import GainMap, align_to_report
from ccm_torch.nr.panel import PORT_LAYOUTS, Panel
from ccm_torch.nr.type1 import grid_beams, index_ranges
from ccm_torch.nr.type2 import type2_beam, type2_bits
from ccm_torch.solver.operators import RivalGains, planar
from tests.support import CPU, few_paths, rayleigh

layouts = st.sampled_from([Panel(*shape) for shapes in PORT_LAYOUTS.values() for shape in shapes])


@given(layouts, st.data())
def test_each_codeword_is_the_standards_formula(layout, data):
    n1, n2 = layout.columns, layout.rows
    counts = (4 * n1 if n1 > 1 else 1, 4 * n2 if n2 > 1 else 1, 4)
    i11, i12, i2 = (data.draw(st.integers(0, count - 1)) for count in counts)
    across = np.exp(2j * np.pi * i11 * np.arange(n1) / counts[0])
    down = np.exp(2j * np.pi * i12 * np.arange(n2) / counts[1])
    expected = np.kron([1, 1j**i2], np.kron(across, down)) / np.sqrt(2 * n1 * n2)
    codebook = type1_codebook(n1, n2)
    assert codebook.shape == (2 * n1 * n2, np.prod(counts)) and index_ranges(layout) == counts
    np.testing.assert_allclose(codebook[:, (i11 * counts[1] + i12) * 4 + i2], expected, atol=1e-12)


@given(layouts, st.integers(0, 10**6))
def test_atoms_give_every_rivals_gain_after_aligning_to_a_report(layout, seed):
    codebook, effective = (
        type1_codebook(layout.columns, layout.rows),
        rayleigh(1, 3, layout.size, seed),
    )
    pmi = seed % codebook.shape[1]
    gains = abs2(effective[0] @ codebook).sum(0)
    aligned = align_to_report(effective, codebook[:, pmi])[0]
    probes = planar(torch.eye(layout.size, dtype=aligned.dtype))[None, None]
    to_gains = RivalGains(probes, GainMap.of(layout, CPU))
    rivals = to_gains.apply(to_coordinates(aligned.mH @ aligned)[None])[0, 0]
    others = torch.cat([gains[:pmi], gains[pmi + 1 :]])
    torch.testing.assert_close(rivals.sort().values, others.sort().values)


@pytest.mark.parametrize("shape", [(3, 1), (1, 2), (0, 1), (8, 4)])
def test_layouts_outside_the_standard_are_refused(shape):
    with pytest.raises(InputError):
        type1_codebook(*shape)


@pytest.mark.parametrize(("panel", "ports"), [("8x2", 8), ("2x2", 2), ("8x4", 16), ("16x4", 32)])
def test_sector_pilots_have_orthonormal_columns(panel, ports):
    pilots = first_pilots(panel, ports)
    assert (pilots.mH @ pilots - torch.eye(ports)).abs().max() < 1e-12


def test_type2_reproduces_a_precoder_that_it_can_express():
    beams = grid_beams(Panel(8, 2), (4, 4)).view(16, 32, 8)[:, [1, 5, 13, 21], 2]
    weights = torch.tensor([[1, 0.5j, 0, -0.25], [0, 0.5**0.5 * 1j**0.5, 0.125, 0]])
    target = torch.nn.functional.normalize((weights.cdouble() @ beams.T).view(1, 32))
    assert abs((type2_beam(target, Panel(8, 2), 4).conj() * target).sum()) > 1 - 1e-9


def test_type2_gains_from_more_beams():
    target = few_paths(50)[:, 0]
    means = [
        abs2((type2_beam(target, Panel(8, 2), n).conj() * target).sum(1)).mean() for n in (2, 3, 4)
    ]
    assert 0.8 < means[0] < means[1] < means[2] < 1
    # Rotation, beams and strongest coefficient; wideband amplitudes; phases and subband amplitudes.
    assert type2_bits(Panel(8, 2), 4) == (4 + 11 + 3) + 21 + (15 + 4 + 5) + 3
