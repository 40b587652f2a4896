import pytest

from ccm_torch.methods.model import estimator, sampler


@pytest.fixture
def short_chains(monkeypatch):
    """For a test of what must hold exactly, however little the chains have mixed."""
    monkeypatch.setattr(estimator, "EARLY_ROUNDS", 0)
    monkeypatch.setattr(sampler, "LEAPFROG_STEPS", 2)
