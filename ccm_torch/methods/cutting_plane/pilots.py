"""Pilots that cut through the estimate: Propositions 1 and 2, and the strategies of Table I."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ccm_torch.core.batch import choose, per_trial
from ccm_torch.core.linalg import polar_factor, squared_norm, trace
from ccm_torch.methods.noise import floor_share
from ccm_torch.methods.protocols import Context, Estimate, Report
from ccm_torch.nr.type1 import codeword_gains, dft_beams

RANK_THRESHOLD = 1e-8  # eigenvalues under this share of the largest count as zero
HISTORY_DECAY = math.exp(-10)
DROWNED = 0.1  # a report is, when the noise floor makes up more of its gain than this


def inverse_roots(values: Tensor) -> Tensor:
    """1/s for the K eigenvalues s² that count, and 0 for the rest."""
    return torch.where(values > RANK_THRESHOLD * values[:, :1], values.rsqrt(), 0.0)


def target_factor(codeword: Tensor, spectrum: Tensor) -> Tensor:
    """Σ Yᴴ, a root of R = Y Σ² Yᴴ, where Y is unitary and its first column is `codeword`."""
    ports = codeword.shape[1]
    basis = codeword[:, :, None] * (math.sqrt(ports) * dft_beams(ports, 1).to(codeword.device))
    return spectrum.sqrt()[:, :, None] * basis.mH


def neutral_pilot(vectors: Tensor, roots: Tensor, rotation: Tensor, factor: Tensor) -> Tensor:
    """Q = U diag(s)⁻¹ V Σ Yᴴ, which gives QᴴĈQ = R.

    At full rank this is Proposition 1, Ĉ^(−1/2) X Σ Yᴴ with X = U V. Below it, it is the
    least-norm solution of Proposition 2.
    """
    return (vectors * roots[:, None]) @ rotation @ factor


def designed_rotation(vectors: Tensor, roots: Tensor, history: Tensor, factor: Tensor) -> Tensor:
    """The matrix whose polar factor V minimises Re tr(QᴴB): −diag(s)⁻¹ Uᴴ B Y Σ."""
    return -roots[:, :, None] * (vectors.mH @ history @ factor.mH)


def null_space_probe(vectors: Tensor, roots: Tensor, values: Tensor, noise: Tensor) -> Tensor:
    """Proposition 2's free term O, so that power wrongly ruled out can be found again."""
    null = (roots == 0) * values.sum(1, keepdim=True).rsqrt()
    return (vectors * null[:, None]) @ noise


def spectrum_in_units_of_b(estimate: Estimate) -> tuple[Tensor, Tensor]:
    values, vectors = estimate.spectrum
    unit = values.sum(1) if estimate.trace_bound is None else estimate.trace_bound
    return values / unit[:, None], vectors


class NeutralCut:
    """The paper's pilots, with the strategies named in the settings."""

    STATE = ("history", "previous")
    SETTINGS: tuple[str, ...] = ("codeword", "mixture_threshold_db", "spectrum", "rotation")

    def __init__(self, context: Context) -> None:
        self.context = context
        self.settings = context.settings
        self.history = torch.zeros_like(context.first_pilot)  # B
        self.previous: Tensor | None = None

    def next_pilot(self, estimate: Estimate, report: Report) -> Tensor:
        antennas, ports = report.pilot.shape[1:]
        streams = self.context.streams
        values, vectors = spectrum_in_units_of_b(estimate)
        roots = inverse_roots(values)
        spectrum = self._spectrum(roots) * (roots[:, :ports] > 0)
        factor = target_factor(self.context.codebook.T[self._codeword(estimate, report)], spectrum)

        # Drawn per antenna, so that the pilot does not depend on how `eigh` picks its basis.
        noise = vectors.mH @ streams.normal(antennas, ports)
        direction = noise * (roots[:, :, None] > 0) * (spectrum[:, None] > 0)
        if self.settings.rotation == "designed":
            history = report.pilot + HISTORY_DECAY * self.history
            self.history = choose(report.received, history, self.history)
            designed = designed_rotation(vectors, roots, self.history, factor)
            # Where B leaves V undetermined, a trace of noise settles it inside the range of Ĉ.
            scale = 1e-13 * squared_norm(designed).sqrt().clamp_min(1e-100)
            designed = designed + per_trial(scale, direction) * direction
            # It aims at Ĉ's weakest directions, and would stay there once noise drowns them.
            drowned = floor_share(self.context, report, trace(estimate.covariance)) > DROWNED
            direction = choose(drowned, direction, designed)
        pilot = neutral_pilot(vectors, roots, polar_factor(direction), factor)
        return pilot + null_space_probe(vectors, roots, values, noise)

    def _spectrum(self, like: Tensor) -> Tensor:
        """σ."""
        ports = self.context.ports.size
        if self.settings.spectrum == "equal":
            return torch.ones_like(like[:, :ports])
        return self.context.streams.uniform(ports).sort(descending=True).values

    def _codeword(self, estimate: Estimate, report: Report) -> Tensor:
        """m′."""
        codebook, covariance = self.context.codebook, estimate.covariance
        random = self.context.streams.integers(codebook.shape[1])
        reused = codeword_gains(covariance, report.pilot, codebook).argmax(1)
        previous, self.previous = self.previous, covariance
        if self.settings.codeword == "reuse":
            return reused
        if self.settings.codeword == "random" or previous is None:
            return random
        change = squared_norm(covariance - previous).sqrt() / covariance.shape[-1]
        change = change if estimate.trace_bound is None else change / estimate.trace_bound
        settled = 10 * change.log10() < self.settings.mixture_threshold_db
        return torch.where(settled, reused, random)


class RandomCut(NeutralCut):
    """The paper's pilots with a random X, whatever the settings say."""

    STATE = NeutralCut.STATE
    SETTINGS = ("codeword", "mixture_threshold_db", "spectrum")

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.settings = replace(context.settings, rotation="random")


class PrincipalCut:
    """Proposition 1 with X a random basis of the N_P leading eigenvectors of Ĉ."""

    STATE = SETTINGS = ()

    def __init__(self, context: Context) -> None:
        self.streams = context.streams

    def next_pilot(self, estimate: Estimate, report: Report) -> Tensor:
        ports = report.pilot.shape[-1]
        values, vectors = spectrum_in_units_of_b(estimate)
        roots = values[:, :ports].maximum(RANK_THRESHOLD * values[:, :1]).rsqrt()
        leading = vectors[..., :ports]
        rotation = polar_factor(leading.mH @ self.streams.normal(*leading.shape[1:]))
        return (leading * roots[:, None]) @ rotation
