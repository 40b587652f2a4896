import numpy as np

from ccm_torch.reporting.statistics import bound_shares


def test_a_withdrawn_bound_is_counted_apart_and_one_never_given_not_at_all():
    bounds = np.array([[0.4, 0.6, 0.7, 0, np.nan], [0, 0, 0, 0, np.nan]]).T
    shares = bound_shares(np.full((5, 2), 0.5), bounds)
    np.testing.assert_allclose(shares["bound_coverage"], [1 / 3, np.nan])
    np.testing.assert_allclose(shares["bound_withdrawn"], [0.2, 0.8])
