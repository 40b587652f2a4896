"""Playing trials under candidate constants, and keeping what a fit needs of them."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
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
from ccm_torch.simulation.scores import beam_precision
from ccm_torch.studies.runner import Observer

Portion = Sequence[tuple[Scenario, range]]  # some trials of each point of the sweep
Outcome = dict[str, Array]  # (trials, rounds, …): "precision", and the method's diagnostics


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
        scenario = self.scenario
        rows = [
            loop.estimate.diagnostics | {"precision": beam_precision(then, loop.estimate.beam)}
            for loop, then, _ in play(scenario, scenario.track(trials, device))
            if loop.estimate
        ]
        return {
            name: torch.stack([row[name] for row in rows], 1).numpy(force=True) for name in rows[0]
        }


def play_all(
    tasks: Mapping[str, tuple[Site, Portion]], places: Sequence[torch.device], observer: Observer
) -> dict[str, Outcome]:
    size = block_size_on(places[0])
    jobs = [
        (Probe(replace(scenario, site=site)), Block(f"{point:04}:{name}", part))
        for name, (site, portion) in tasks.items()
        for point, (scenario, trials) in enumerate(portion)
        for part in split(trials, size, Probe(scenario).group)
    ]
    results: dict[Block, Outcome] = {}
    rounds = max(probe.scenario.rounds for probe, _ in jobs)

    def deliver(block: Block, outcome: Outcome) -> None:
        """Points of a sweep may have fewer rounds, and NaN stands for those."""
        results[block] = {
            name: np.insert(values, [values.shape[1]] * (rounds - values.shape[1]), np.nan, 1)
            for name, values in outcome.items()
            if values.ndim
        }
        observer.advance(len(block.trials))

    # The candidates take turns on the same channels, which are then soon done with.
    in_turn = sorted(jobs, key=lambda job: (job[1].fingerprint[:4], job[1].trials.start))
    run_blocks(in_turn, places[: len(jobs)], deliver)
    parts = defaultdict(list)
    for _, block in jobs:
        parts[block.fingerprint.partition(":")[2]].append(results[block])
    return {
        name: {key: np.concatenate([one[key] for one in own]) for key in own[0]}
        for name, own in parts.items()
    }
