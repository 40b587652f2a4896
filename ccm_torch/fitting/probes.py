"""Playing trials under a site's constants, and keeping what a fit needs of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from ccm_torch.core.devices import block_size_on
from ccm_torch.core.spool import Part, Spool
from ccm_torch.execution.blocks import Block, split
from ccm_torch.execution.workers import run_blocks
from ccm_torch.files.containers.arrays import Array
from ccm_torch.methods.site import Site
from ccm_torch.simulation.block import play
from ccm_torch.simulation.scenario import Scenario
from ccm_torch.simulation.scores import beam_precision, subband_scores
from ccm_torch.studies.runner import Observer

Portion = Sequence[tuple[Scenario, range]]  # some trials of each point of the sweep
Outcome = dict[str, Array]  # (trials, rounds) for the next names, and the last "weights"
_BY_ROUND = ("precision", "predicted", "bound")


@dataclass(frozen=True)
class Probe:
    scenario: Scenario
    label: str = "the fit"

    @property
    def group(self) -> int:
        return self.scenario.settings.cell_users or 1

    def parts(self, trials: range) -> list[Part]:
        return self.scenario.parts(trials)

    def only(self, trials: range, spool: Spool) -> "Probe":
        return Probe(self.scenario.only(trials, spool))

    def compute(self, trials: range, device: torch.device) -> Outcome:
        scenario, rows = self.scenario, []
        for loop, then, _ in play(scenario, scenario.track(trials, device)):
            estimate = loop.estimate
            assert estimate is not None
            if (beams := estimate.subband_beams) is None:
                reached = beam_precision(then, estimate.beam)
            else:
                reached = subband_scores(then, beams)["subband_precision"]
            told, weights = estimate.tensors(), estimate.diagnostics["weights"]
            rows.append(
                torch.stack([reached, told["predicted_precision"], told["precision_bound"]])
            )
        found = dict(zip(_BY_ROUND, torch.stack(rows, 2), strict=True))
        found["weights"] = weights
        return {name: values.numpy(force=True) for name, values in found.items()}


def play_all(
    site: Site, portion: Portion, places: Sequence[torch.device], observer: Observer
) -> Outcome:
    jobs = [
        (Probe(replace(scenario, site=site)), Block(f"{point:04}", part))
        for point, (scenario, trials) in enumerate(portion)
        for part in split(trials, block_size_on(places[0]), Probe(scenario).group)
    ]
    results: dict[Block, Outcome] = {}
    rounds = max(scenario.rounds for scenario, _ in portion)

    def deliver(block: Block, outcome: Outcome) -> None:
        """Points of a sweep may have fewer rounds, and NaN stands for those."""
        lacking = ((0, 0), (0, rounds - outcome["bound"].shape[1]))
        padded = {
            name: np.pad(outcome[name], lacking, constant_values=np.nan) for name in _BY_ROUND
        }
        results[block] = outcome | padded
        observer.advance(len(block.trials))

    run_blocks(jobs, places[: len(jobs)], deliver)
    parts = [results[block] for _, block in jobs]
    return {name: np.concatenate([one[name] for one in parts]) for name in (*_BY_ROUND, "weights")}
