"""Beams that need no rounds: what a UE that saw every antenna would report, and two others."""

from collections.abc import Callable

import torch
from torch import Tensor

from ccm_torch.core.linalg import abs2, eigh_descending
from ccm_torch.methods.protocols import Estimate
from ccm_torch.nr.etype2 import etype2_report
from ccm_torch.nr.subbands import joint_choice
from ccm_torch.nr.type1 import CO_PHASES, codewords
from ccm_torch.nr.type2 import type2_beam
from ccm_torch.simulation.scenario import Scenario
from ccm_torch.simulation.truth import Truth


def type1(scenario: Scenario, trials: range, truth: Truth) -> Tensor:
    codebook = codewords(scenario.panel).to(truth.channel.device)
    return codebook.T[abs2(truth.channel @ codebook).sum(1).argmax(1)]


def type2(scenario: Scenario, trials: range, truth: Truth) -> Tensor:
    return type2_beam(truth.best[1], scenario.panel, scenario.settings.type2_beams)


def perfect(scenario: Scenario, trials: range, truth: Truth) -> Tensor:
    return truth.best[1]


def uplink(scenario: Scenario, trials: range, truth: Truth) -> Tensor:
    """The history's own beam, with no feedback at all."""
    history = scenario.downlink_history(trials)
    assert history is not None
    values, vectors = eigh_descending(history.to(truth.channel.device))
    return vectors[..., 0] * (values[:, :1] > 0)


def subband_type1(scenario: Scenario, truth: Truth) -> Tensor:
    codebook = codewords(scenario.panel).to(truth.channel.device)
    return codebook.T[joint_choice(abs2(truth.subband_channels @ codebook).sum(2), CO_PHASES)]


def etype2(scenario: Scenario, truth: Truth) -> Tensor:
    targets, panel = truth.subband_best[1], scenario.panel
    report = etype2_report(targets, panel, scenario.settings.etype2_combination)
    return report.precoders(panel, targets.shape[1])


BEAMS: dict[str, Callable[[Scenario, range, Truth], Tensor]] = {
    beam.__name__: beam for beam in (type1, type2, perfect, uplink)
}
SUBBAND_BEAMS: dict[str, Callable[[Scenario, Truth], Tensor]] = {
    "type1": subband_type1,
    "etype2": etype2,
    "perfect": lambda _, truth: truth.subband_best[1],
}


def known_to(scenario: Scenario, trials: range, truth: Truth) -> Estimate:
    """What the base station has of the benchmark: beams, and from `perfect` the covariances."""
    exact = scenario.method == "perfect"
    if not scenario.reported_subbands:
        beam = BEAMS[scenario.method](scenario, trials, truth)
        known = truth.covariance if exact else beam[..., None] * beam[:, None].conj()
        return Estimate(known).with_spectrum(*_alone(beam))
    beams = SUBBAND_BEAMS[scenario.method](scenario, truth)
    rows = truth.subband_channels if exact else beams[:, :, None].conj()
    each = rows.mH @ rows
    estimate = Estimate(truth.covariance if exact else each.mean(1), subband_covariance=each)
    return estimate.with_subband_spectrum(*_alone(beams))


def unknown(like: Estimate) -> Estimate:
    """Before the first report there is no beam."""
    blank = Estimate(torch.zeros_like(like.covariance))
    return blank.with_spectrum(*_alone(torch.zeros_like(like.beam)))


def _alone(beams: Tensor) -> tuple[Tensor, Tensor]:
    """A spectrum with nothing but those."""
    return torch.ones_like(beams.real[..., :1]), beams[..., None]
