"""Pilots that compare the estimate's beam with the directions that are still uncertain."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ccm_torch.core.linalg import (
    abs2,
    eigh_descending,
    identity_like,
    inverse_cholesky,
    orthonormalised,
    trace,
)
from ccm_torch.methods.noise import power_ratio
from ccm_torch.methods.protocols import Context, Estimate, Report

REFERENCE_BOOST = 6.5  # its amplitude over a probe's, so that the PMI tells phases against it
SUBBAND_BOOST = 2.4  # over all probes together; less, as a subband's CQI must tell their size
NOISE_GUARD = 30.0  # a direction is not boosted past this multiple of the noise floor
WHITENING = 0.5  # of the probes, on a log scale, so that the PMI's bits go to the largest doubts
REFERENCE_RANK = 2  # directions that a subband's reference mixes; a handset's usual antennas


def whitening_floor(context: Context) -> float:
    """The share of the power under which a direction is not boosted further."""
    noise = power_ratio(context.settings.snr_db) / context.panel.size
    return NOISE_GUARD * noise + torch.finfo(torch.float32).eps


class ReferencePilots:
    """Port 0 carries a reference, the beam. The ports that the report compares with it mix probes.

    Those are all others for a wideband PMI, and the second polarisation's for a subband's i2.
    """

    STATE, SETTINGS = (), ()

    def __init__(self, context: Context) -> None:
        self.settings, self.streams = context.settings, context.streams
        self.floor = whitening_floor(context)
        # The UE's estimation error grows with the total power, which the boost would raise.
        self.boost = max(1, (REFERENCE_BOOST**-2 + power_ratio(self.settings.ceq_db)) ** -0.5)

    def next_pilot(self, estimate: Estimate, report: Report) -> Tensor:
        (_, antennas, ports), by_subband = report.pilot.shape, report.subband_pmi is not None
        count = ports // 2 if by_subband else ports - 1
        rank = min(self.settings.ue_antennas or REFERENCE_RANK, antennas // 2) if by_subband else 1
        known, unknown = _parted(*estimate.subband_spectrum, rank)
        power = known + unknown + self.floor * identity_like(known)
        # Drawn per antenna, so that the pilot does not depend on how `eigh` picks its basis.
        noise = self.streams.normal(antennas, 1 + count)
        reference = _reference(*estimate.spectrum, min(rank, REFERENCE_RANK), noise[..., :1])
        probes = _probes(unknown, power, noise[..., 1:])
        reference, probes = (
            x * trace(x.mH @ power @ x).rsqrt()[:, None, None] for x in (reference, probes)
        )
        boost = SUBBAND_BOOST if by_subband else self.boost / count**0.5
        if self.settings.pilot_limit == "phase-only":  # no port can be off
            return torch.cat([boost * reference.expand(-1, -1, ports - count), probes], 2)
        return torch.cat([pad(boost * reference, (0, ports - 1 - count)), probes], 2)


def _parted(values: Tensor, vectors: Tensor, rank: int) -> list[Tensor]:
    """Ĉ at trace 1, as the strongest `rank` directions of each subband and the rest."""
    shares = (values.clamp_min(0) / values.sum(2, keepdim=True)).nan_to_num(0) / values.shape[1]
    roots = (vectors * shares.sqrt()[:, :, None]).transpose(1, 2)
    return [x.flatten(2) @ x.flatten(2).mH for x in roots.tensor_split([rank], 3)]


def _reference(values: Tensor, vectors: Tensor, rank: int, noise: Tensor) -> Tensor:
    """Phases against one reference r tell only C r, so at rank 2 it must vary."""
    strongest = vectors[..., :rank]
    amplitudes = (values[:, :rank] / values[:, :1]).nan_to_num(1).clamp_min(0).sqrt()
    return strongest @ (amplitudes[..., None] * (strongest.mH @ noise).sgn())


def _probes(unknown: Tensor, power: Tensor, noise: Tensor) -> Tensor:
    """Random mixtures of directions p, by the square of pᴴ unknown² p / pᴴ power p."""
    whitener = inverse_cholesky(power)
    doubt = whitener @ unknown
    merits, directions = eigh_descending(doubt @ doubt.mH)
    mixtures = orthonormalised(
        (merits / merits[:, :1]).square()[..., None] * (directions.mH @ noise)
    )
    probes = whitener.mH @ directions
    return probes * abs2(probes).sum(1, keepdim=True) ** ((WHITENING - 1) / 2) @ mixtures
