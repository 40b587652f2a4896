"""The tracker on a channel model that is disturbed after half of the rounds."""

import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ccm_torch.cli.app import add_run_flags
from ccm_torch.cli.exits import exit_status
from ccm_torch.cli.flags import Parser
from ccm_torch.core.errors import InputError
from ccm_torch.experiments.listing import listed, write_listing
from ccm_torch.experiments.origin import experiment
from ccm_torch.experiments.parts import Part, run_parts
from ccm_torch.studies.settings import MODELS, ChannelSettings, Study

Tracks = np.ndarray[Any, Any]  # (trials, snapshots, subcarriers, UE antennas, antennas)

DEFAULTS = {
    "methods": ("tracker",),
    "carrier_ghz": 2.14,
    "report_period_ms": 5,
    "snr_db": 20,
    "cqi_step_db": 2,
    "trials": 50,
    "rounds": 60,
}
SPEEDS = {"standing": 0, "walking": 3}
# Each makes the second half of the tracks.
CHANGES: dict[str, Callable[[Tracks], Tracks]] = {
    "none": lambda rest: rest,
    "new_channel": lambda rest: np.roll(rest, 1, 0),
    "gain_step": lambda rest: rest * 10 ** (-3 / 20),
    "wrong_cqi": lambda rest: np.concatenate([rest[:, :1] * 10 ** (-6 / 20), rest[:, 1:]], 1),
}


def draw_tracks(study: Study) -> Tracks:
    """All at the same power, so that a new channel does not show in the path loss."""
    from ccm_torch.studies.channels import open_channels  # so that --help needs no torch

    assert study.trials and study.rounds
    snapshots = open_channels(study, {}).source.snapshots(range(study.trials), study.rounds + 1)
    tracks = np.stack([one.responses.numpy() for one in snapshots], 1)
    return np.asarray(tracks / np.sqrt(np.mean(abs(tracks) ** 2, (1, 2, 3, 4), keepdims=True)))


def changed_tracks(study: Study) -> Iterator[tuple[str, Tracks]]:
    before = (study.rounds or 0) // 2
    for motion, speed in SPEEDS.items():
        first, rest = np.split(draw_tracks(replace(study, speed_kmh=speed)), [before], 1)
        for name, change in CHANGES.items():
            yield f"{motion}_{name}", np.concatenate([first, change(rest)], 1)


def run(flags: Mapping[str, Any]) -> int:
    from ccm_torch.files.containers.arrays import write_arrays  # so that --help needs no torch
    from ccm_torch.studies.study_file import load_settings

    study = load_settings(None, flags, DEFAULTS)[0]
    if study.channels.lower() not in MODELS or not study.report_period_ms:
        raise InputError("the changes are made to a channel model with a --report-period-ms")
    if not (study.trials and study.trials > 1 and study.rounds and study.rounds > 1):
        raise InputError("a change needs --trials and --rounds of at least 2")
    out, parts = Path(flags.get("out", "results/changes")).expanduser(), {}
    # The tracks hold what describes the model. Only a history still needs the carrier.
    drawn = {*ChannelSettings.options(), *["carrier_ghz"] * (not study.history_carrier_ghz)}
    given, defaults = ({k: v for k, v in x.items() if k not in drawn} for x in (flags, DEFAULTS))
    with tempfile.TemporaryDirectory() as scratch:
        for name, tracks in changed_tracks(study):
            write_arrays(path := Path(scratch, f"{name}.npz"), {"H": tracks})
            file = {"channels": path, "axes": "trial,round,subcarrier,ue,antenna"}
            parts[name] = Part(given | file, experiment("changes", flags), defaults)
        status, series = run_parts(out, parts)
    spans = [(study.rounds // 2 + first, study.rounds // 2 + first + 9) for first in (1, 21)]
    write_listing(out, "changes", [row for one in series for row in listed(one, spans)])
    return status


def main(arguments: Sequence[str] | None = None) -> int:
    parser = Parser(prog="python -m ccm_torch.experiments.changes", description=__doc__)
    skipped = ["shard", "sweep", "speed_kmh", "variable", "axes", "antenna_order"]
    add_run_flags(parser, {"out": "results/changes", **DEFAULTS}, skipped)
    return exit_status(lambda: run(vars(parser.parse_args(arguments))))


if __name__ == "__main__":
    raise SystemExit(main())
