"""What a UE with an MMSE receiver gets out of the layers that it receives.

A *layer* is a column of H Q W over the noise, as real numbers: (count, 2, UE antennas, …), with its
real and imaginary parts on the second axis. Matrices between layers are held entry by entry, since
batched inverses of such sizes are far slower than entrywise arithmetic.
"""

from collections.abc import Iterable, Sequence
from functools import reduce
from itertools import combinations, combinations_with_replacement

import torch
from torch import Tensor

# Of a Hermitian M, [l, k] holds Re M_lk where l ≤ k, and Im M_kl where l > k.
Entries = dict[tuple[int, int], Tensor]


class MmseReceiver:
    """A layer of zeros changes no digit of any result, so one batch may mix ranks."""

    def __init__(self, gram: Entries, snr: Tensor | float) -> None:
        """It works in the memory of `gram`."""
        self.indices, swept = range(max(gram)[0] + 1), {k: x.mul_(snr) for k, x in gram.items()}
        for layer in self.indices:
            swept[layer, layer].add_(1)
        for pivot in self.indices:  # Beaton's sweeps turn the matrix into minus its inverse
            swept |= self._eliminate(swept, swept, pivot, -1)
            swept[pivot, pivot].reciprocal_().neg_()
        self._minus_errors = swept

    @property
    def error_product(self) -> Tensor:
        """Π_l M_ll = Π_l 1 / (1 + SINR_l), for the error covariance M = (I + snr · gram)⁻¹."""
        return reduce(torch.mul, [self._minus_errors[layer, layer] for layer in self.indices]).abs()

    @property
    def summed_rate(self) -> Tensor:
        """Σ_l ln(1 + SINR_l)."""
        return self.error_product.log_().neg_()

    def slopes(self, weights: Tensor) -> tuple[Entries, Tensor]:
        """Of `weights` · rate: in snr · gram, which is M diag(M)⁻¹ M, and in log snr."""
        errors = self._minus_errors
        slope = {key: value * (1 if key[0] == key[1] else 2) for key, value in errors.items()}
        for pivot in self.indices:
            self._eliminate(slope, errors, pivot, 1)
        in_snr = reduce(Tensor.add_, [slope[layer, layer] + 1 for layer in self.indices])
        opposite = weights.neg()
        return {key: value.mul_(opposite) for key, value in slope.items()}, in_snr.mul_(weights)

    def _eliminate(self, target: Entries, source: Entries, pivot: int, sign: int) -> Entries:
        """Add `sign` · S_lp S_pk / S_pp to `target`, off the pivot's row. Gives S_lp / S_pp."""
        others = [layer for layer in self.indices if layer != pivot]
        keys = {layer: (min(layer, pivot), max(layer, pivot)) for layer in others}
        scaled = {
            key: source[key] / source[pivot, pivot]
            for upper in keys.values()
            for key in (upper, upper[::-1])
        }
        for row, column in combinations_with_replacement(others, 2):
            left, right = keys[row], keys[column]
            turns = (1 if row < pivot else -1, 1 if column < pivot else -1)
            real = target[row, column].addcmul_(scaled[left], source[right], value=sign)
            real.addcmul_(scaled[left[::-1]], source[right[::-1]], value=sign * turns[0] * turns[1])
            if row < column:
                imaginary = target[column, row]
                imaginary.addcmul_(scaled[left[::-1]], source[right], value=sign * turns[0])
                imaginary.addcmul_(scaled[left], source[right[::-1]], value=-sign * turns[1])
        return scaled


def layer_gram(layers: Sequence[Tensor]) -> Entries:
    parts = [layer.flatten(1, 2).unbind(1) for layer in layers]
    antennas, entries = layers[0].shape[2], {}
    for row, column in combinations_with_replacement(range(len(layers)), 2):
        one, other = parts[row], parts[column]
        entries[row, column] = _sum_of_products(one, other)
        if row == column:
            continue
        entries[column, row] = imaginary = _sum_of_products(one[:antennas], other[antennas:])
        for left, right in zip(one[antennas:], other[:antennas], strict=True):
            imaginary.addcmul_(left, right, value=-1)
    return entries


def layer_gradients(layers: Sequence[Tensor], slope: Entries) -> list[Tensor]:
    """Half the gradients in the layers, of a function with that `slope` in their Gram matrix."""
    slope = {key: value[:, None, None] for key, value in slope.items()}
    results = [layer * slope[own, own] for own, layer in enumerate(layers)]
    for low, high in combinations(range(len(layers)), 2):
        for to, of, sign in ((high, low, 1), (low, high, -1)):
            results[to].addcmul_(layers[of], slope[low, high])
            results[to][:, :1].addcmul_(layers[of][:, 1:], slope[high, low], value=-sign)
            results[to][:, 1:].addcmul_(layers[of][:, :1], slope[high, low], value=sign)
    return results


def _sum_of_products(lefts: Iterable[Tensor], rights: Iterable[Tensor]) -> Tensor:
    first, *others = zip(lefts, rights, strict=True)
    return reduce(lambda total, pair: total.addcmul_(*pair), others, first[0] * first[1])


def as_rows(received: Tensor) -> Tensor:
    """H Q, complex (count, N_U, …, ports), as real (count, 2, N_U, …, 2 · ports)."""
    return torch.view_as_real(torch.stack([received, -1j * received], 1)).flatten(-2)


def layers_of(rows: Tensor, columns: Tensor) -> list[Tensor]:
    """From `as_rows` and `as_columns`, the latter for all alike or with a `count` axis."""
    return [(rows.flatten(1, -2) @ part).view(*rows.shape[:-1], -1) for part in columns]


def as_columns(precoders: Tensor) -> Tensor:
    """Complex (…, codewords, ports, layers) as real (layers, …, 2 · ports, codewords)."""
    conjugates = precoders.movedim(-1, 0).conj().resolve_conj().contiguous()
    return torch.view_as_real(conjugates).flatten(-2).mT
