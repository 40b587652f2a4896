"""Beams that need no rounds: what a UE that saw every antenna would report, and two others."""

from collections.abc import Callable

from torch import Tensor

from ccm_torch.core.linalg import abs2, eigh_descending
from ccm_torch.nr.type1 import codewords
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


BEAMS: dict[str, Callable[[Scenario, range, Truth], Tensor]] = {
    beam.__name__: beam for beam in (type1, type2, perfect, uplink)
}
