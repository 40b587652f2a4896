"""What the model does behind a UE that is late, or averages, when nobody has told it so."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from ccm_torch.cli.app import add_run_flags
from ccm_torch.cli.exits import exit_status
from ccm_torch.cli.flags import Parser
from ccm_torch.experiments.listing import write_listing
from ccm_torch.experiments.origin import experiment

if TYPE_CHECKING:
    from ccm_torch.files.containers.arrays import Array
    from ccm_torch.simulation.scenario import Scenario

DEFAULTS = {"methods": ("posterior",), "rounds": 20, "save_log": True}
FLAWS: dict[str, dict[str, Any]] = {
    "ideal": {},
    "late": {"report_delay": 1},
    "later": {"report_delay": 2},
    "averaging": {"ue_averaging": 0.5},
}
FIRST_JUDGED = 10


def delays_found(scenario: "Scenario", trials: dict[str, "Array"]) -> Iterator[int]:
    """In the log of each trial alone, without the empty rounds that would give its delay away."""
    from ccm_torch.core.devices import CPU  # so that --help needs no torch
    from ccm_torch.files.containers.arrays import write_arrays
    from ccm_torch.reporting.logs import log_arrays
    from ccm_torch.station.log_readings import found_delay
    from ccm_torch.station.replay import LogReplay
    from ccm_torch.station.settings import Replay
    from ccm_torch.studies.saved_log import replay_settings

    settings = replace(Replay(**replay_settings(scenario)), report_delay=None, ue_averaging=0.0)
    log = {name: x[:, scenario.settings.delay :] for name, x in log_arrays(trials).items()}
    with TemporaryDirectory() as scratch:
        write_arrays(path := Path(scratch, "log.npz"), log)
        recording = LogReplay.open(path, settings)
    for trial in range(len(recording.log.pilots)):
        yield found_delay(recording.part(slice(trial, trial + 1)), CPU)


def run(flags: Mapping[str, Any]) -> int:
    import numpy as np  # so that --help needs no torch

    from ccm_torch.core.devices import CPU, single_thread
    from ccm_torch.simulation.block import simulate
    from ccm_torch.studies.curves import plan_curves
    from ccm_torch.studies.study_file import load_settings

    out, rows = Path(flags.get("out", "results/untold")).expanduser(), []
    for name, flaw in FLAWS.items():
        for curve in plan_curves(load_settings(None, flags, DEFAULTS | flaw)[0])[0]:
            print(f"== {name}, {curve.label}", flush=True)
            for told in (False, True) if "report_delay" in flaw else (False,):
                scenario = replace(curve.scenario, untold=() if told else tuple(flaw))
                with single_thread():
                    trials = simulate(scenario, range(curve.record.trials), CPU)
                first = min(FIRST_JUDGED, scenario.rounds) - 1
                reached, bound = (
                    trials[x][:, first:] for x in (curve.record.bounded, "precision_bound")
                )
                found = np.array([*delays_found(scenario, trials)])
                row = {
                    "study": name,
                    "method": curve.label,
                    "reports": "told" if told else "untold",
                }
                row |= {
                    "precision": reached[:, -1].mean(),
                    "withdrawn": (bound == 0).mean(),
                    "safe": (reached >= bound).mean(),
                    "safe_in_worst_round": (reached >= bound).mean(0).min(),
                    "delay_found": (found == scenario.settings.delay).mean(),
                }
                rows.append(row | {"trials": len(found)} | experiment("untold", flags))
    out.mkdir(parents=True, exist_ok=True)
    write_listing(out, "untold", rows)
    return 0


def main(arguments: Sequence[str] | None = None) -> int:
    parser = Parser(prog="python -m ccm_torch.experiments.untold", description=__doc__)
    skipped = ["shard", "save_log", "report_delay", "ue_averaging", "workers", "device"]
    add_run_flags(parser, {"out": "results/untold", **DEFAULTS}, skipped)
    return exit_status(lambda: run(vars(parser.parse_args(arguments))))


if __name__ == "__main__":
    raise SystemExit(main())
