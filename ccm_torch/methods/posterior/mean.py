"""From samples to Ĉ. While they are spread wide, their plain mean is mostly their own noise."""

import torch
from torch import Tensor

from ccm_torch.core.linalg import eigh_descending, hermitian
from ccm_torch.methods import tuning
from ccm_torch.methods.inference.evidence import Evidence


def steadied_mean(samples: Tensor, weights: Tensor, earlier: Tensor, evidence: Evidence) -> Tensor:
    """Of HᴴH. A noisy report changes the posterior little, so earlier samples still count."""
    rows = (samples * weights.sqrt()[..., None, None]).flatten(1, 2).to(earlier.dtype)
    mean = hermitian(rows.mH @ rows)
    reports = evidence.record.received.sum(1).clamp_min(1)
    carry = (1.5 * evidence.blur.square() * (1 - 1 / reports)).clamp_max(tuning.LONGEST_CARRY)
    return mean + carry[:, None, None] * (earlier - mean)


def anchored_spectrum(mean: Tensor, evidence: Evidence, trust: Tensor) -> tuple[Tensor, Tensor]:
    """Its eigenvalues and eigenvectors, the latter leaning towards the reported beams."""
    record = evidence.record
    beams = record.pilots.sum(2).to(mean.dtype) * (record.ri == 1)[..., None]
    gains = evidence.expected[:, 0].exp() * record.received
    weights = (
        tuning.NOISY_ANCHOR
        * evidence.blur[:, None] ** 6
        * gains
        / gains.sum(1, keepdim=True).clamp_min(1e-30)
    )
    weights[:, 0] += (
        tuning.FIRST_ANCHOR * (1 - trust) ** 4 / record.received.sum(1).clamp_min(1) ** 4
    )
    vectors = eigh_descending(torch.baddbmm(mean, beams.mT * weights[:, None], beams.conj()))[1]
    shares = (vectors.conj() * (mean @ vectors)).real.sum(1).clamp_min(0)
    return shares.sort(descending=True).values, vectors
