"""What the model does behind a UE that is late, or averages, when nobody has told it so."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

import numpy as np

from ccm_torch.cli.app import add_run_flags
from ccm_torch.cli.exits import exit_status
from ccm_torch.cli.flags import Parser
from ccm_torch.core.status import Status
from ccm_torch.experiments.listing import write_listing
from ccm_torch.experiments.origin import experiment

if TYPE_CHECKING:
    from ccm_torch.files.containers.arrays import Array
    from ccm_torch.simulation.scenario import Scenario
    from ccm_torch.studies.curves import Curve

FIRST_JUDGED, REPORTS = 10, 20
DEFAULTS = {"methods": ("posterior",), "save_log": True}
_FLAWS = ("report_delay", "ue_averaging")
# By name: the UE's flaw, and whether the method is told of it.
STUDIES: dict[str, tuple[dict[str, Any], bool]] = {
    "ideal": ({}, True),
    "late": ({"report_delay": 1}, False),
    "later": ({"report_delay": 2}, False),
    "averaging": ({"ue_averaging": 0.5}, False),
    "both": ({"report_delay": 1, "ue_averaging": 0.5}, False),
    "late_told": ({"report_delay": 1}, True),
}


def delays_found(scenario: "Scenario", trials: dict[str, "Array"]) -> Iterator[int]:
    """In the log of each trial alone, without the empty rounds that would give its delay away."""
    from ccm_torch.core.devices import CPU  # so that --help needs no torch
    from ccm_torch.files.containers.arrays import write_arrays
    from ccm_torch.reporting.logs import log_arrays
    from ccm_torch.station.log_readings import LogReading
    from ccm_torch.station.replay import LogReplay
    from ccm_torch.station.settings import Replay
    from ccm_torch.studies.saved_log import replay_settings

    told = {name: x for name, x in replay_settings(scenario).items() if name not in _FLAWS}
    log = {name: x[:, scenario.settings.delay :] for name, x in log_arrays(trials).items()}
    with TemporaryDirectory() as scratch:
        write_arrays(path := Path(scratch, "log.npz"), log)
        recording = LogReplay.open(path, Replay(**told))
    for trial in range(len(recording.log.pilots)):
        reading = LogReading(recording.part(slice(trial, trial + 1)), CPU)
        yield reading.with_best_delay().recording.settings.delay


def figures(curve: "Curve", told: bool) -> dict[str, Any]:
    from ccm_torch.core.devices import CPU, single_thread  # so that --help needs no torch
    from ccm_torch.core.limits import CPU_BLOCK
    from ccm_torch.execution.blocks import split
    from ccm_torch.simulation.block import simulate

    scenario, record = replace(curve.scenario, untold=() if told else _FLAWS), curve.record
    with single_thread():
        parts = split(range(record.trials), CPU_BLOCK, record.group)
        blocks = [simulate(scenario, part, CPU) for part in parts]
    trials = {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}
    reached, bound, status = (
        trials[name][:, FIRST_JUDGED - 1 :]
        for name in (record.bounded, "precision_bound", "status")
    )
    return {
        "precision": reached[:, -1].mean(),
        "withdrawn_at_end": (status[:, -1] == Status.MOVED).mean(),
        "safe_in_worst_round": (reached >= bound).mean(0).min(),
        "delay_found": np.equal([*delays_found(scenario, trials)], scenario.settings.delay).mean(),
        "failed": int((trials["status"] == Status.FAILED).any(1).sum()),
        "trials": record.trials,
    }


def run(flags: Mapping[str, Any]) -> int:
    from ccm_torch.files.atomic import ensure_writable  # so that --help needs no torch
    from ccm_torch.studies.curves import plan_curves
    from ccm_torch.studies.study_file import load_settings

    out, rows = Path(flags.get("out", "results/untold")).expanduser(), []
    for name, (flaw, told) in STUDIES.items():
        defaults = DEFAULTS | flaw | {"rounds": REPORTS + flaw.get("report_delay", 0)}
        for curve in plan_curves(load_settings(None, flags, defaults)[0])[0]:
            ensure_writable(out)
            print(f"== {name}, {curve.label}", flush=True)
            names = {"study": name, "method": curve.label}
            rows.append(names | figures(curve, told) | experiment("untold", flags))
    write_listing(out, "untold", rows)
    return 0


def main(arguments: Sequence[str] | None = None) -> int:
    parser = Parser(prog="python -m ccm_torch.experiments.untold", description=__doc__)
    skipped = ["shard", "workers", "device", "block_size", "overwrite", "methods", "rounds"]
    add_run_flags(parser, {"out": "results/untold", **DEFAULTS}, [*skipped, "save_log", *_FLAWS])
    return exit_status(lambda: run(vars(parser.parse_args(arguments))))


if __name__ == "__main__":
    raise SystemExit(main())
