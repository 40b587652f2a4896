"""How often `posterior` withdraws its bound: on correct reports, and on misordered pilots."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ccm_torch.cli.app import add_run_flags
from ccm_torch.cli.exits import exit_status
from ccm_torch.cli.flags import Parser
from ccm_torch.core.status import Status
from ccm_torch.experiments.listing import write_listing
from ccm_torch.experiments.origin import experiment
from ccm_torch.experiments.parts import Part, run_parts
from ccm_torch.methods.settings import CentreSettings, CutSettings

if TYPE_CHECKING:
    from ccm_torch.station.replay import LogReplay

DEFAULTS = {"methods": ("posterior",), "rounds": 20, "save_log": True}
_HANDSET = {"cqi_table": 2, "max_rank": 2, "data_snr_db": 30}
_RANDOM = {"cell_users": 1, "shared_pilots": True, "shared_design": "random"}
STUDIES: dict[str, dict[str, Any]] = {
    "exact": {},
    "exact_random": _RANDOM,
    "handset": _HANDSET,
    "handset_random": _HANDSET | _RANDOM,
}


def variants(recording: "LogReplay") -> Iterator[tuple[str, "LogReplay"]]:
    pilots, random = recording.log.pilots, np.random.default_rng(recording.settings.seed)
    shuffled = replace(recording.log, pilots=np.stack([random.permutation(q) for q in pilots]))
    for name, log in (("correct", recording.log), ("shuffled", shuffled)):
        yield name, replace(recording, log=log)
        unknown = replace(recording.settings, ue_antennas=None)
        yield f"{name}, no ue_antennas", replace(recording, log=log, settings=unknown)


def run(flags: Mapping[str, Any]) -> int:
    from ccm_torch.core.devices import resolve_devices  # so that --help needs no torch
    from ccm_torch.execution.folder import ResultFolder
    from ccm_torch.station.replay import LogReplay, estimate_from_log
    from ccm_torch.station.settings import Replay
    from ccm_torch.studies.curves import plan_curves
    from ccm_torch.studies.saved_log import replay_settings
    from ccm_torch.studies.study_file import load_settings

    out = Path(flags.get("out", "results/wrong_logs")).expanduser()
    made_by, rows = experiment("wrong_logs", flags), []
    parts = {name: Part(flags, made_by, DEFAULTS | own) for name, own in STUDIES.items()}
    status, series = run_parts(out, parts)
    for one in series:
        print(f"== the logs of {one.part}", flush=True)
        study, execution = load_settings(None, flags, parts[one.part].defaults)
        (curve,), folder = plan_curves(study)[0], ResultFolder(out / one.part)
        path = folder.log_paths(folder.manifest())[curve.label][1]
        recording = LogReplay.open(path, Replay(**replay_settings(curve.scenario)))
        device, statuses = resolve_devices(execution.device)[0], {"live": one.trials["status"]}
        for name, variant in variants(recording):
            statuses[name] = estimate_from_log(variant, device)["status_by_round"]
        rows += [_row(one.part, name, found) | made_by for name, found in statuses.items()]
    write_listing(out, "wrong_logs", rows)
    return status


def _row(study: str, reports: str, statuses: np.ndarray[Any, Any]) -> dict[str, Any]:
    moved = statuses == Status.MOVED
    return {
        "study": study,
        "reports": reports,
        "withdrawn_at_end": moved[:, -1].mean(),
        "withdrawn_ever": moved.any(1).mean(),
        "failed": int((statuses == Status.FAILED).any(1).sum()),
        "trials": len(moved),
    }


def main(arguments: Sequence[str] | None = None) -> int:
    parser = Parser(prog="python -m ccm_torch.experiments.wrong_logs", description=__doc__)
    skipped = ["shard", "sweep", "methods", "save_log", "type2_beams", "benchmark_every"]
    skipped += ["etype2_combination", *CentreSettings.options(), *CutSettings.options()]
    add_run_flags(parser, {"out": "results/wrong_logs", **DEFAULTS}, skipped)
    return exit_status(lambda: run(vars(parser.parse_args(arguments))))


if __name__ == "__main__":
    raise SystemExit(main())
