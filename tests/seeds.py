"""CCM_TEST_SEED shifts every seed: of the tests' own data, of hypothesis, and of the product."""

import os

import numpy as np

from ccm_torch.channels import chunks
from ccm_torch.core import streams
from ccm_torch.execution import workers

SHIFT = 1000 * int(os.environ.get("CCM_TEST_SEED") or 0) % 2**31  # past the seeds that tests name
_derive_seed, _serve = streams.derive_seed, workers.serve


def generator(seed=0):
    return np.random.default_rng(seed + SHIFT)


def shift_the_product(shift=SHIFT):
    """From now on a run at `--seed N` draws what a user's draws at N + `shift`, in workers too."""

    def derive_seed(seed, purpose, *indices):
        # The prior's normaliser has a fixed seed, and is a constant of the product.
        return _derive_seed(seed + shift * (purpose != "prior"), purpose, *indices)

    def serve(*arguments):
        shift_the_product(shift)
        _serve(*arguments)

    streams.derive_seed = chunks.derive_seed = derive_seed
    workers.serve = serve if shift else _serve
