"""How well a sampled channel explains the reports, whatever its scale."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ccm_torch.core.linalg import abs2, as_reals
from ccm_torch.methods import tuning
from ccm_torch.methods.inference.evidence import Evidence
from ccm_torch.methods.inference.layers import LayeredFit
from ccm_torch.nr.atoms import atom_expansion
from ccm_torch.nr.panel import Panel
from ccm_torch.nr.type1 import codewords, index_ranges


@dataclass(frozen=True)
class Likelihood:
    """Per report, logsumexp_m β (g_m − g₀) / g₀ + log²(g₀ / cη) / 2σ², at the best common c.

    Pilots come aligned to their PMI. Arrays keep the atoms on the first axis, so that every
    entrywise step runs along long contiguous rows.
    """

    atoms: Tensor  # (2 · atoms, 2 · ports): real and imaginary parts of each atom's amplitude
    reported: Tensor  # (atoms,): g₀ from the atoms' gains
    leads: Tensor  # (rivals, atoms): g_m − g₀
    leads_adjoint: Tensor
    log_counts: Tensor  # (rivals, 1): of the codewords that each stands for

    @classmethod
    def of(cls, ports: Panel, error_share: float, device: torch.device) -> Self:
        """`error_share` is the power of the UE's estimation error over that of its signal."""
        atoms, expansion = atom_expansion(ports)
        rows = atoms.mH.resolve_conj()
        parts = torch.view_as_real(torch.cat([rows, 1j * rows])).flatten(1)
        reported = expansion[0] + error_share * expansion.mean(0)
        contenders, counts = _contenders(ports)
        leads, logs = expansion[contenders] - expansion[0], counts.log()[:, None]
        return cls(
            *(p.float().contiguous().to(device) for p in (parts, reported, leads, leads.T, logs))
        )

    def evaluate(
        self, received: Tensor, evidence: Evidence, with_energy: bool
    ) -> tuple[Tensor | None, Tensor, Tensor]:
        """Energy per chain if asked for, its gradient, and g₀ per chain and round.

        `received` is H times the pilots: (trials, rank, chains, rounds · ports).
        """
        trials, rank, chains, _ = received.shape
        amplitudes, power = self._atom_gains(received)
        gains = torch.mv(power.T, self.reported).view(trials, chains, -1).add_(evidence.floor)
        layers, steepness = evidence.layers, evidence.sharpness / gains
        single = evidence.record.ri[:, None] == 1 if layers else None
        steepness = (steepness if single is None else steepness * single).view(-1)
        logits = torch.addmm(self.log_counts, self.leads, power.mul_(steepness))
        shares = logits.softmax(0)
        layered = LayeredFit(layers, received, gains, evidence.sharpness) if layers else None
        gains = layered.gains if layered else gains
        misfit, pull = evidence.cqi_misfit(gains)

        slope = torch.mm(self.leads_adjoint, shares)
        along_reported = (pull if single is None else pull * single).view(-1)
        along_reported = (along_reported - (slope * power).sum(0)).div_(gains.view(-1))
        slope.mul_(steepness).addr_(self.reported, along_reported)
        amplitudes.mul_(slope.view(len(slope), trials, 1, -1))
        flat = torch.mm(amplitudes.view(len(self.atoms), -1).T, self.atoms)
        gradient = flat.view(received.dtype).view(trials, rank, chains, -1)
        gradient = gradient + layered.gradient(pull) if layered else gradient
        if not with_energy:
            return None, gradient, gains
        log_sum = (logits.amax(0) - shares.amax(0).log()).view_as(gains)
        energy = log_sum.addcmul_(misfit.square(), evidence.cqi_weight, value=0.5).sum(2)
        return energy + layered.energy if layered else energy, gradient, gains

    def leads_of(self, received: Tensor) -> tuple[Tensor, Tensor]:
        """g₀, (trials, chains, rounds), and g_m − g₀ with the rivals on a first axis."""
        shape, power = (len(received), received.shape[2], -1), self._atom_gains(received)[1]
        leads = (self.leads @ power).view(len(self.leads), *shape)
        return (self.reported @ power).view(shape), leads

    def _atom_gains(self, received: Tensor) -> tuple[Tensor, Tensor]:
        flat = as_reals(received).view(-1, self.atoms.shape[1])
        amplitudes = torch.mm(self.atoms, flat.T).view(
            2, len(self.reported), *received.shape[:2], -1
        )
        first, *others = (part for half in amplitudes.unbind() for part in half.unbind(2))
        power = first.square()
        for part in others:
            power.addcmul_(part, part)
        return amplitudes, power.view(len(power), -1)


def _contenders(ports: Panel) -> tuple[Tensor, Tensor]:
    """Codeword 0, its neighbours, and every other beam of the rest.

    A far codeword cannot win by much unless one of these does too, and they are a quarter of all.
    """
    codebook = codewords(ports)
    i11, i12, _ = torch.cartesian_prod(*map(torch.arange, index_ranges(ports))).T
    near = abs2(codebook[:, 0].conj() @ codebook) > tuning.NEIGHBOUR_LIKENESS
    chosen = near | ((i11 % 2 == 0) & (i12 % 2 == 0))
    stands_for = (~near).sum() / (chosen & ~near).sum().clamp_min(1)
    return chosen.nonzero()[:, 0], torch.where(near, 1.0, stands_for)[chosen]
