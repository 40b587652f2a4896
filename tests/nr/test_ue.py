import numpy as np
import pytest
import torch

from ccm_torch import first_pilots, type1_codebook
from ccm_torch.core.linalg import squared_norm
from ccm_torch.core.streams import Streams
from ccm_torch.nr.ue import UserEquipment
from tests.support import CPU, rayleigh

CHANNEL, PILOT, CODEBOOK = rayleigh(2000, 2, 32), first_pilots()[0], type1_codebook(2, 2)


def user(**impairments):
    return UserEquipment(CHANNEL, CODEBOOK, Streams(0, "ue", range(2000), CPU), **impairments)


def test_the_report_is_the_best_codeword_and_its_gain():
    pmi, cqi = user().report(PILOT)
    beams, covariance = (PILOT @ CODEBOOK).numpy(), (CHANNEL[0].mH @ CHANNEL[0]).numpy()
    gains = [(beam.conj() @ covariance @ beam).real for beam in beams.T]
    assert pmi[0] == np.argmax(gains) and cqi[0] == pytest.approx(max(gains))


def test_the_cqi_is_rounded_to_the_nearest_step():
    exact, rounded = (10 * user(cqi_step_db=step).report(PILOT)[1].log10() for step in (None, 2))
    torch.testing.assert_close(rounded, 2 * (exact / 2).round())


@pytest.mark.parametrize(("impairment", "share"), [("ceq_db", 0.1), ("snr_db", 0.1 / 9)])
def test_only_the_noise_floor_is_beaten_by_more_power(impairment, share):
    signal = CHANNEL @ (3 * PILOT)
    error = user(**{impairment: 10}).measure(3 * PILOT) - signal
    assert squared_norm(error).sum() / squared_norm(signal).sum() == pytest.approx(share, rel=0.03)
