import pytest
import torch

from ccm_torch.core.linalg import unit_trace
from ccm_torch.methods.model.prior import HINTED_SHARE, Prior
from ccm_torch.methods.model.process import Conditional
from ccm_torch.nr.type1 import dft_beams
from tests.methods.model.rig import FIXED, Rig
from tests.support import rayleigh

WHITE = torch.eye(32, dtype=torch.complex64)[None] / 32


def prior(subbands):
    context = Rig(FIXED, rayleigh(4, 1, 32)[None], subbands=subbands).loop.context
    return Prior(context, WHITE, torch.tensor([0.1]))


def test_a_taps_covariance_is_the_equations():
    own, beams = prior(4), dft_beams(8, 4).to(WHITE.dtype)
    past, own.pattern = (
        unit_trace(x.mH @ x).to(WHITE.dtype) for x in (rayleigh(1, 3, 32), rayleigh(1, 3, 4))
    )
    own.powers = rayleigh(1, 4, 32).abs().float()
    for powers, found in zip(own.powers[0], own.covariances(past)[0], strict=True):
        across, pattern = beams * powers @ beams.mH, own.pattern.view(2, 2, 2, 2)
        rays = torch.einsum("cd,prqs->pcrqds", across, pattern).reshape(32, 32)
        sparse = (1 - HINTED_SHARE) * rays + HINTED_SHARE * powers.sum() * past[0]
        torch.testing.assert_close(found, 0.9 * sparse + 0.1 * powers.sum() * WHITE[0])


@pytest.mark.parametrize(("subbands", "fades"), [(None, 1), (None, 5), (4, 1)])
def test_polarisations_that_go_together_are_believed_to_by_the_fades_seen(subbands, fades):
    own, row = prior(subbands), rayleigh(1, 1, 16).tile(2)[:, None].to(WHITE.dtype)
    powers, nothing = own.powers.sum(2), 0 * WHITE.expand(1, subbands or 1, 32, 32)
    given = Conditional(row, row, 0 * WHITE, 0 * WHITE, nothing, nothing)
    own.learn(given, 0 * WHITE, torch.tensor([(fades - 1) * torch.pi]), torch.tensor([True]))
    draws = fades * powers.sum().square() / powers.square().sum()
    coherence = 2 * own.pattern[0, :2, 2:].trace().real
    torch.testing.assert_close(coherence, (1 - 1 / draws) / fades)
