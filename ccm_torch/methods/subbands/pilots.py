"""One pilot for the band, in which every i2 gives the phase of a probe against a reference."""

import torch
from torch import Tensor

from ccm_torch.core.linalg import (
    eigh_descending,
    identity_like,
    inverse_cholesky,
    polar_factor,
    trace,
)
from ccm_torch.methods import tuning
from ccm_torch.methods.inference.pilots import whitening_floor
from ccm_torch.methods.protocols import Context, Estimate, Report


class SubbandPilots:
    """The first polarisation has the reference alone, on port 0. The second mixes the probes.

    Those are the directions with the most that is still unknown, and the least that is known.
    """

    STATE, SETTINGS = ("heard",), ()

    def __init__(self, context: Context) -> None:
        self.streams, self.floor = context.streams, tuning.PROBE_FLOOR + whitening_floor(context)
        self.rank = context.settings.ue_antennas or 2
        self.heard = torch.zeros_like(context.first_pilot.real[:, 0, 0])  # reports

    def next_pilot(self, estimate: Estimate, report: Report) -> Tensor:
        self.heard = self.heard + report.received
        (values, vectors), half = estimate.subband_spectrum, report.pilot.shape[2] // 2
        shares = (values.clamp_min(0) / values.sum(2, keepdim=True)).nan_to_num(0) / values.shape[1]
        roots = (vectors * shares.sqrt()[:, :, None]).transpose(1, 2)
        rank = min(self.rank, vectors.shape[2] // 4 or 1)
        known, unknown = (x.flatten(2) @ x.flatten(2).mH for x in roots.tensor_split([rank], 3))
        against = unknown + tuning.KNOWN_SHARE * known + self.floor * identity_like(known)
        whitener = inverse_cholesky(against)
        doubt = whitener @ unknown
        probes = eigh_descending(doubt @ doubt.mH)[1][..., :half]
        # Drawn per antenna, so that the pilot does not depend on how `eigh` picks its basis.
        noise = self.streams.normal(known.shape[1], half + 1)
        probes = whitener.mH @ probes @ polar_factor(probes.mH @ noise[..., 1:])
        reference = torch.nn.functional.pad(self._reference(known, noise[..., :1]), (0, half - 1))
        # Equal received powers keep the two amplitudes comparable.
        both = known + unknown
        return torch.cat(
            [x * trace(x.mH @ both @ x).rsqrt()[:, None, None] for x in (reference, probes)], 2
        )

    def _reference(self, known: Tensor, noise: Tensor) -> Tensor:
        """Phases against one reference r tell only C r, so with two UE antennas it must vary."""
        values, vectors = eigh_descending(known)
        turned = vectors[..., :2] * (vectors[..., :2].mH @ noise).sgn().mT
        first, second = turned[..., :1], turned[..., 1:]
        if self.rank == 1:
            return first
        share = (values[:, 1] / values[:, 0]).nan_to_num(0).clamp_min(0)
        # Only once the first column is known, and as far as the directions are more than a guess.
        ramp = (self.heard / tuning.ONE_REFERENCE_ROUNDS - 1).clamp(0, 1)
        return (
            first + (ramp * share**tuning.SECOND_REFERENCE * trace(known))[:, None, None] * second
        )
