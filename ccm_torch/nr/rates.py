"""What a UE with an MMSE receiver gets out of the layers that it receives."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ccm_torch.core.linalg import abs2

# The upper triangle of a small Hermitian matrix. Each entry holds many matrices at once, since
# batched inverses of such sizes are far slower than entrywise arithmetic.
Gram = dict[tuple[int, int], Tensor]


def layer_gram(layers: Sequence[Tensor], antenna_axis: int) -> Gram:
    """(HW)ᴴHW from the columns of HW."""
    return {
        (row, column): (abs2(one) if row == column else one.conj() * other).sum(antenna_axis)
        for row, one in enumerate(layers)
        for column, other in enumerate(layers)
        if row <= column
    }


def summed_rate(gram: Gram, snr: Tensor | float) -> Tensor:
    """Σ_l ln(1 + SINR_l) = −Σ_l ln [(I + snr · gram)⁻¹]_ll. A zero layer adds nothing."""
    size = max(gram)[0] + 1
    swept = {
        key: snr * value + 1 if key[0] == key[1] else snr * value for key, value in gram.items()
    }

    def entry(row: int, column: int) -> Tensor:
        return swept[row, column] if row <= column else swept[column, row].conj()

    for pivot in range(size):  # Beaton's sweeps turn the matrix into minus its inverse
        inverse, updated = 1 / swept[pivot, pivot], {}
        for (row, column), value in swept.items():
            if row == column == pivot:
                updated[row, column] = -inverse
            elif pivot in (row, column):
                updated[row, column] = value * inverse
            elif row == column:
                updated[row, column] = value - abs2(entry(row, pivot)) * inverse
            else:
                updated[row, column] = value - entry(row, pivot) * entry(pivot, column) * inverse
        swept = updated
    return -torch.stack([-swept[layer, layer] for layer in range(size)]).log().sum(0)
