"""One block of one curve: the Monte-Carlo loop and its metrics."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ccm_torch.core.linalg import abs2, eigh_descending, squared_norm
from ccm_torch.core.streams import Streams
from ccm_torch.files.arrays import Array
from ccm_torch.methods.loop import Loop
from ccm_torch.methods.protocols import Estimate
from ccm_torch.nr.sectors import best_sector, sector_pilots
from ccm_torch.nr.type1 import codewords
from ccm_torch.nr.type2 import type2_beam
from ccm_torch.nr.ue import UserEquipment
from ccm_torch.simulation.scenario import Scenario

_PASSED_ON = ("status", "kkt_residual", "predicted_precision", "precision_bound")


class Truth:
    """The true channels of a block, scaled to tr C = 1, and how estimates score on them."""

    def __init__(self, factors: Tensor) -> None:
        self.channel = factors * squared_norm(factors).rsqrt()[:, None, None]
        self.covariance = self.channel.mH @ self.channel
        self.power = squared_norm(self.covariance)
        values, vectors = eigh_descending(self.covariance)
        self.best_gain, self.best_beam = values[:, 0], vectors[..., 0]

    def beam_precision(self, beam: Tensor) -> Tensor:
        """wᴴCw / λ_max(C)."""
        return squared_norm(self.channel @ beam[..., None]) / self.best_gain

    def score(self, estimate: Estimate, scale: Tensor) -> dict[str, Tensor]:
        """`scale` is the trace of the C that the UE reported on."""
        squared = squared_norm(self.covariance - estimate.covariance / scale[:, None, None])
        told = {name: value for name, value in estimate.tensors().items() if name in _PASSED_ON}
        return told | {
            "rmse": squared.sqrt() / self.covariance.shape[-1],
            "nmse": squared / self.power,
            "beam_precision": self.beam_precision(estimate.beam),
        }


def simulate(scenario: Scenario, trials: range, device: torch.device) -> dict[str, Array]:
    """Per-trial results, each (trials, rounds), and the last estimates as `C` if they are kept."""
    truth = Truth(scenario.source.draw(trials).to(device))
    if scenario.pairing is None:
        precision = truth.beam_precision(_benchmark_beam(scenario, truth)).numpy(force=True)
        return {"beam_precision": np.repeat(precision[:, None], scenario.settings.rounds, 1)}

    frobenius = scenario.settings.normalisation == "frobenius"
    scale = truth.power.rsqrt() if frobenius else torch.ones_like(truth.power)
    channel, scores = truth.channel * scale.sqrt()[:, None, None], []
    for estimate in _rounds(scenario, trials, channel):
        scores.append(truth.score(estimate, scale))
    results = {name: torch.stack([row[name] for row in scores], 1) for name in scores[0]}
    results["status"] = results["status"].to(torch.int8)
    if scenario.settings.save_estimates:
        results["C"] = estimate.covariance / scale[:, None, None]
    return {name: values.numpy(force=True) for name, values in results.items()}


def _rounds(scenario: Scenario, trials: range, channel: Tensor) -> Iterator[Estimate]:
    assert scenario.pairing is not None
    settings, device, history = scenario.settings, channel.device, None
    if settings.trace_bound is None and settings.normalisation == "frobenius":
        # The paper's b = N_U needs rank C ≤ N_U; √N_A bounds the trace at any rank.
        bound = scenario.rank or math.sqrt(scenario.panel.size)
        settings = replace(settings, trace_bound=bound)
    if settings.trace_bound is None and settings.normalisation == "historical":
        history = Truth(scenario.source.history(trials).to(device)).covariance
    first_pilot = best_sector(channel, sector_pilots(scenario.panel, scenario.ports).to(device))
    loop = Loop(
        scenario.pairing,
        first_pilot,
        settings,
        rank=scenario.rank,
        first_trial=trials.start,
        historical_covariance=history,
    )
    user = UserEquipment(
        channel,
        loop.context.codebook,
        Streams(settings.seed, "ue", trials, device),
        ceq_db=settings.ceq_db,
        snr_db=settings.snr_db,
        cqi_step_db=settings.cqi_step_db,
    )
    everyone = torch.ones(len(trials), dtype=torch.bool, device=device)
    for _ in range(settings.rounds):
        yield loop.step(*user.report(loop.pilot), everyone)


def _benchmark_beam(scenario: Scenario, truth: Truth) -> Tensor:
    """What a UE that saw every antenna would report in one shot."""
    if scenario.method == "type2":
        return type2_beam(truth.best_beam, scenario.panel, scenario.settings.type2_beams)
    codebook = codewords(scenario.panel).to(truth.channel.device)
    return codebook.T[abs2(truth.channel @ codebook).sum(1).argmax(1)]
