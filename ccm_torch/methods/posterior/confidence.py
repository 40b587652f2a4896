"""What the posterior's samples say of the estimate's beam precision.

The samples misjudge the loss, 1 − precision, in two known ways. Early on they trust the prior too
much. Later they spread too far, because exact reports are softened. Both are corrected by a factor
that was fitted on UMa and UMi, and that fades where the reports really are noisy.
"""

import torch
from torch import Tensor

from ccm_torch.core.linalg import abs2, finite_or_identity

BOUND_QUANTILE = 0.9  # of the loss
# The factor after many exact reports, and its excess at the start: at rank one, and above it.
EXACT_FACTORS = {"mean": ((0.41, 0.85), (0.36, 1.0)), "bound": ((0.42, 1.35), (0.345, 1.62))}
NOISY_FACTORS = {"mean": 0.9, "bound": 1.1}
LARGEST_FACTOR = 1.3
SETTLING = 0.137  # reports per unknown over which the early excess falls by 1/e


def beam_confidence(
    samples: Tensor, beam: Tensor, reports: Tensor, exactness: Tensor
) -> tuple[Tensor, Tensor]:
    """The expected precision of `beam`, and a 90% lower bound on it.

    `samples` of H are (trials, samples, rank, antennas). `reports` counts each trial's reports,
    and `exactness` is 1 where they are free of noise.
    """
    _, count, rank, antennas = samples.shape
    gram = finite_or_identity(samples @ samples.mH)
    best = torch.linalg.eigvalsh(gram)[..., -1] if rank > 1 else gram.real[..., 0, 0]
    reached = abs2(samples.flatten(1, 2) @ beam[..., None]).view(-1, count, rank).sum(2)
    losses = (1 - reached / best).sort(1).values
    early = (-reports / (SETTLING * rank * antennas)).exp()

    def precision(loss: Tensor, kind: str) -> Tensor:
        late, excess = EXACT_FACTORS[kind][rank > 1]
        exact = late + excess * early
        factor = exact.lerp(exact.clamp_min(NOISY_FACTORS[kind]), 1 - exactness.square())
        return (1 - factor.clamp_max(LARGEST_FACTOR) * loss).clamp(0, 1)

    bound = precision(losses[:, int(BOUND_QUANTILE * (count - 1) + 0.5)], "bound")
    return precision(losses.mean(1), "mean"), bound
