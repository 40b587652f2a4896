"""What the posterior's samples say of the estimate's beam precision."""

import torch
from torch import Tensor

from ccm_torch.core.linalg import abs2, finite_or_identity

BOUND_QUANTILE = 0.1


def beam_confidence(samples: Tensor, beam: Tensor) -> tuple[Tensor, Tensor]:
    """The expected precision of `beam`, and a 90% lower bound on it.

    `samples` of H are (trials, samples, rank, antennas).
    """
    gram = finite_or_identity(samples @ samples.mH)
    best = torch.linalg.eigvalsh(gram)[..., -1] if samples.shape[2] > 1 else gram.real[..., 0, 0]
    reached = abs2(samples.flatten(1, 2) @ beam[..., None]).view(*samples.shape[:3]).sum(2)
    precision = (reached / best).sort(1).values
    return precision.mean(1), precision[:, int(BOUND_QUANTILE * samples.shape[1])]
