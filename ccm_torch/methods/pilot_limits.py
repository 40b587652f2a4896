"""The nearest pilot that a radio can send, at the same total power."""

import torch
from torch import Tensor

from ccm_torch.core.batch import choose
from ccm_torch.core.linalg import abs2, squared_norm


def within_limit(pilot: Tensor, limit: str) -> Tensor:
    """`pilot` is (trials, antennas, ports). An antenna with no weights at all sends equal ones."""
    if limit == "none":
        return pilot
    if limit == "phase-only":
        # A sector leaves each port's other polarisation off. Sums and differences span the same.
        first, second = pilot.chunk(2, 2)
        mixed = torch.cat([first + second, first - second], 2)
        sizes = (shape := choose((pilot == 0).flatten(1).any(1), mixed, pilot)).abs()
    else:
        shape, sizes = pilot, abs2(pilot).sum(2, keepdim=True).sqrt()
    shape = (shape / sizes).where(
        sizes > 0, 1.0 if limit == "phase-only" else pilot.shape[2] ** -0.5
    )
    return shape * (squared_norm(pilot) / squared_norm(shape)).sqrt()[:, None, None]
