"""How well the amplitudes that a UE received explain its reports, whatever their scale."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ccm_torch.core.linalg import as_reals
from ccm_torch.methods.model.beams import BeamFit, Rivals
from ccm_torch.methods.model.evidence import Evidence
from ccm_torch.methods.model.layers import LayerFit, Shortlists
from ccm_torch.methods.model.record import Record
from ccm_torch.methods.noise import power_ratio
from ccm_torch.methods.protocols import Context
from ccm_torch.nr.panel import Panel
from ccm_torch.nr.type1 import dft_beams


@dataclass(frozen=True)
class Fit:
    energy: Tensor | None  # (trials, chains), if it was asked for
    slope: Tensor  # half its gradient in the amplitudes
    log_gains: Tensor  # (trials, CQIs, chains, rounds)


class Likelihood:
    """A term for each PMI and each CQI, on (trials, taps · rows, chains, rounds · beams).

    A subband's i2 is the PMI of two ports. The rivals of i1 are left out, which costs little and
    saves three quarters of the unknowns.
    """

    def __init__(self, context: Context, row_amplitudes: Tensor) -> None:
        settings, device = context.settings, row_amplitudes.device
        self.context, self.subbands = context, settings.reported_subbands
        ports = Panel(1, 1) if self.subbands else context.ports
        self.rivals = Rivals.of(ports, power_ratio(settings.ceq_db), device)
        self.to_taps = dft_beams(self.subbands or 1, 1).to(device, torch.complex64)
        self.to_subbands = self.to_taps.mH.resolve_conj().contiguous()
        self.row_amplitudes = row_amplitudes[:, None, :, None, None]

    def by_subband(self, taps: Tensor) -> Tensor:
        """As (trials, subbands, rows, chains, size), with each row at its own power."""
        shape = (len(taps), len(self.to_taps), -1)
        subbands = self.to_subbands @ taps.view(shape) if self.subbands else taps
        scaled = as_reals(subbands.view(*shape, *taps.shape[2:])) * self.row_amplitudes
        return scaled.view(taps.dtype)

    def turned(self, subbands: Tensor, record: Record) -> Tensor:
        """In place, so that each PMI is the first codeword. Each subband becomes a *case*."""
        return (subbands.mul_(_turns(record)) if self.subbands else subbands).flatten(0, 1)

    def shortlists(self, amplitudes: Tensor, evidence: Evidence) -> Shortlists:
        if self.subbands:
            return Shortlists.of_co_phases(evidence.record)
        return Shortlists.strongest(
            self.context.catalogue, evidence.record, self._heard(amplitudes, evidence)[:, 0]
        )

    def fit(
        self, amplitudes: Tensor, evidence: Evidence, lists: Shortlists | None, with_energy: bool
    ) -> Fit:
        """Reports of rank 2 and up need their `lists`."""
        record, sharpness = evidence.record, evidence.sharpness.flatten(0, 1)
        cases, floor = evidence.sharpness.shape[:2], evidence.floor.flatten(0, 1)
        measured = self.turned(self._heard(amplitudes, evidence), record)
        single = BeamFit(self.rivals, measured, record.compared, floor)
        gains = single.gains
        if lists:
            layered, higher = LayerFit(lists, measured), lists.ranks.view_as(sharpness) > 1
            gains = (layered.gains + floor).where(higher, gains)
        log_gains, shares = self.log_gains(gains.unflatten(0, cases), record)
        misfit, pull = evidence.misfit(log_gains)
        pull = (pull if shares is None else pull[:, 1:].addcmul(pull[:, :1], shares)).flatten(0, 1)

        if lists:
            of_pmis, slope = single.terms(sharpness * ~higher, pull * ~higher, with_energy)
            pull = pull * higher * layered.gains / gains
            of_layers, more = layered.terms(sharpness * higher, pull)
            of_pmis, slope = (
                None if of_pmis is None else of_layers.where(higher, of_pmis),
                slope + more,
            )
        else:
            of_pmis, slope = single.terms(sharpness, pull, with_energy)
        slope, energy = slope.unflatten(0, cases), None
        slope = slope.mul_(_turns(record).conj()) if self.subbands else slope
        slope = evidence.averaging.adjoint(slope) if evidence.averaging else slope
        as_reals(slope).mul_(self.row_amplitudes)
        slope = self.to_taps @ slope.flatten(2) if self.subbands else slope
        if of_pmis is not None:
            of_cqis = (misfit.square() * evidence.weight).sum((1, 3)) / 2
            energy = of_pmis.unflatten(0, cases).sum((1, 3)) + of_cqis
        return Fit(energy, slope.view_as(amplitudes), log_gains)

    def _heard(self, amplitudes: Tensor, evidence: Evidence) -> Tensor:
        subbands = self.by_subband(amplitudes)
        return evidence.averaging(subbands) if evidence.averaging else subbands

    def log_gains(self, gains: Tensor, record: Record) -> tuple[Tensor, Tensor | None]:
        """Of the band and of each subband, and the slope of the former in the latter.

        An index for the band stands for its mean rate, and a gain for its mean gain.
        """
        if not self.subbands:
            return gains.log(), None
        if self.context.settings.cqi_table:
            sinr = record.sinr[:, None, None]
            rise = (gains * sinr).log1p().mean(1, keepdim=True).expm1()
            band = rise / sinr
            shares = gains * ((1 + rise) / (band * self.subbands)) / (1 + gains * sinr)
        else:
            band = gains.mean(1, keepdim=True)
            shares = gains / (band * self.subbands)
        return torch.cat([band, gains], 1).log_(), shares


def _turns(record: Record) -> Tensor:
    return record.turns.transpose(1, 2).flatten(2)[:, :, None, None]
