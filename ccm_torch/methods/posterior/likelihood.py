"""How well a sampled channel explains the reports, whatever its scale."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ccm_torch.core.linalg import abs2
from ccm_torch.nr.atoms import atom_expansion
from ccm_torch.nr.panel import Panel
from ccm_torch.nr.type1 import codewords, index_ranges

NEIGHBOUR_LIKENESS = 0.7


@dataclass(frozen=True)
class Evidence:
    """How far to trust each report: (trials, 1, rounds), zero weights for a missing one."""

    sharpness: Tensor  # β
    cqi_weight: Tensor  # 1 / σ²
    floor: Tensor  # the gain that noise adds
    inflation: Tensor  # of the CQI, because the UE reports the largest of many noisy gains

    def tempered(self, share: float) -> Self:
        """With the newest report at `share` of its sharpness."""
        factor = torch.ones_like(self.sharpness)
        factor[..., -1].fill_(share)
        return replace(
            self, sharpness=self.sharpness * factor, cqi_weight=self.cqi_weight * factor.square()
        )

    def log_excess(self, gains: Tensor) -> Tensor:
        """The log of the factor by which `gains`, (trials, chains, rounds), exceed the CQIs."""
        return (gains * self.inflation).log()

    def log_scale(self, gains: Tensor) -> Tensor:
        """The weighted mean of `log_excess` over the rounds."""
        total = self.cqi_weight.sum(2, keepdim=True).clamp_min(1e-30)
        return (self.log_excess(gains) * self.cqi_weight).sum(2, keepdim=True) / total


@dataclass(frozen=True)
class Likelihood:
    """Per report, logsumexp_m β (g_m − g₀) / g₀ + log²(g₀ / cη) / 2σ², at the best common c.

    Pilots come aligned to their PMI and divided by √η. Arrays keep the atoms on the first axis,
    so that every entrywise step runs along long contiguous rows.
    """

    atoms: Tensor  # (2 · atoms, 2 · ports): real and imaginary parts of each atom's amplitude
    reported: Tensor  # (atoms,): g₀ from the atoms' gains
    leads: Tensor  # (rivals, atoms): g_m − g₀

    @classmethod
    def of(cls, ports: Panel, error_share: float, device: torch.device) -> Self:
        """`error_share` is the power of the UE's estimation error over that of its signal."""
        atoms, expansion = atom_expansion(ports)
        rows = atoms.mH.resolve_conj()
        parts = torch.view_as_real(torch.cat([rows, 1j * rows])).flatten(1)
        reported = expansion[0] + error_share * expansion.mean(0)
        leads = expansion[_contenders(ports)] - expansion[0]
        return cls(*(part.float().contiguous().to(device) for part in (parts, reported, leads)))

    def evaluate(
        self, received: Tensor, evidence: Evidence, with_energy: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Energy per chain (zero unless asked for), its gradient, and g₀ per chain and round.

        `received` is H times the pilots: (trials, rank, chains, rounds · ports).
        """
        trials, rank, chains, _ = received.shape
        flat = torch.view_as_real(received).view(-1, self.atoms.shape[1])
        amplitudes = (self.atoms @ flat.T).view(2, len(self.reported), trials, rank, -1)
        first, *others = (part for half in amplitudes for part in half.unbind(2))
        power = first.square()
        for part in others:
            power.addcmul_(part, part)
        power = power.flatten(1)

        gains = (self.reported @ power).view(trials, chains, -1) + evidence.floor
        steepness = (evidence.sharpness / gains).view(-1)
        logits = self.leads @ power.mul_(steepness)
        shares = logits.softmax(0)
        misfit = evidence.log_excess(gains) - evidence.log_scale(gains)
        pull = misfit * evidence.cqi_weight
        energy = torch.zeros_like(gains[..., 0])
        if with_energy:
            log_sum = logits.amax(0) - shares.amax(0).log()
            energy = log_sum.view_as(gains).addcmul(pull, misfit, value=0.5).sum(2)

        slope = self.leads.T @ shares
        along_reported = (pull - (slope * power).sum(0).view_as(gains)) / gains
        slope.mul_(steepness).addr_(self.reported, along_reported.view(-1))
        amplitudes.mul_(slope.view(-1, trials, 1, amplitudes.shape[-1]))
        gradient = amplitudes.view(len(self.atoms), -1).T @ self.atoms
        return energy, torch.view_as_complex(gradient.view(*received.shape, 2)), gains


def _contenders(ports: Panel) -> Tensor:
    """Codeword 0, its neighbours, and every other beam of the rest.

    A far codeword cannot win by much unless one of these does too, and they are a quarter of all.
    """
    codebook = codewords(ports)
    i11, i12, _ = torch.cartesian_prod(*map(torch.arange, index_ranges(ports))).T
    near = abs2(codebook[:, 0].conj() @ codebook) > NEIGHBOUR_LIKENESS
    return torch.nonzero(near | ((i11 % 2 == 0) & (i12 % 2 == 0)))[:, 0]
