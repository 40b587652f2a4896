"""Precoders that serve the users of a cell at once, one layer each, at equal power."""

import torch
from torch import Tensor

from ccm_torch.core.linalg import eigh, identity_like, inverse_cholesky, trace, unit_trace

PRECODERS = ("rzf", "slnr")


def cell_precoder(kind: str, beams: Tensor, covariances: Tensor, users: int, snr: float) -> Tensor:
    """Unit-norm columns, (cells, antennas, users), and a zero one where Ĉ is zero."""
    known = (trace(covariances) > 0).view(-1, 1, users)
    if kind == "slnr":
        columns = leakage_beams(covariances.unflatten(0, (-1, users)), snr)
    else:
        columns = zero_forcing(beams.unflatten(0, (-1, users)).mT * known, snr)
    return torch.nn.functional.normalize(columns * known, dim=1)


def zero_forcing(beams: Tensor, snr: float) -> Tensor:
    """B (BᴴB + K / SNR · I)⁻¹ for unit beams B, (cells, antennas, users)."""
    gram = beams.mH @ beams
    inverse: Tensor = torch.linalg.inv_ex(gram + gram.shape[1] / snr * identity_like(gram)).inverse
    return beams @ inverse


def leakage_beams(covariances: Tensor, snr: float) -> Tensor:
    """Each maximises wᴴĈ_k w / wᴴ(Σ_{j≠k} Ĉ_j + K / SNR · I)w, with every Ĉ at trace 1."""
    cells, users = covariances.shape[:2]
    shapes = unit_trace(covariances)
    leakage = shapes.sum(1, keepdim=True) - shapes + (users / snr + 1e-12) * identity_like(shapes)
    whitener = inverse_cholesky(leakage.flatten(0, 1))
    best = eigh(whitener @ shapes.flatten(0, 1) @ whitener.mH)[1][..., -1:]
    return (whitener.mH @ best).view(cells, users, -1).mT


def subband_precoders(
    kind: str, beams: Tensor, covariances: Tensor, users: int, snr: float
) -> Tensor:
    """From a beam and a Ĉ per trial and subband: (cells, subbands, antennas, users)."""
    flat_beams, flat_covariances = (
        part.transpose(0, 1).flatten(0, 1) for part in (beams, covariances)
    )
    columns = cell_precoder(kind, flat_beams, flat_covariances, users, snr)
    return columns.reshape(beams.shape[1], -1, *columns.shape[1:]).transpose(0, 1)
