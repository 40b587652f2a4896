"""The studies on channels that are not shipped, such as those of examples/quadriga_export.m."""

from collections.abc import Sequence
from pathlib import Path

from ccm_torch.cli.app import add_run_flags
from ccm_torch.cli.exits import exit_status
from ccm_torch.cli.flags import Parser
from ccm_torch.core.errors import InputError
from ccm_torch.experiments.listing import Entry, Rounds, run_listing

_LAYOUT = "--axes ue,antenna,subcarrier,round,trial --antenna-order pvh"
_BOTH = "--sweep ue_antennas=2,1"
_FIXED = "--methods posterior,type2 --rounds 20"
_SUBBANDS = "--subbands 13 --cqi-table 2 --data-snr-db 30"
_BAND = f"{_SUBBANDS} --snr-db 20 {_BOTH}"
_WALKING = f"--snr-db 20 --cqi-step-db 2 --benchmark-every 6 --rounds 50 {_BOTH}"
FLAWS = {
    "late": "--report-delay 1",
    "averaging": "--ue-averaging 0.5",
    "jitter": "--cqi-jitter-db 2",
    "all_three": "--report-delay 1 --ue-averaging 0.5 --cqi-jitter-db 2",
    "phases": "--pilot-limit phase-only",
    "per_antenna": "--pilot-limit per-antenna",
}
_MOTIONS: list[tuple[str, str, str, Rounds]] = [
    ("standing", "nlos", "--methods posterior --rounds 21", (10, 20, 21)),
    ("walking", "tracks", "--methods tracker --snr-db 20 --cqi-step-db 2 --rounds 50", ((21, 50),)),
]
# By name: the file, its flags and the rounds for the table.
STUDIES: dict[str, tuple[str, str, Rounds]] = {
    "nlos": ("nlos", f"{_FIXED} {_BOTH}", (2, 5, 10, 20)),
    "los": ("los", f"{_FIXED} {_BOTH}", (2, 5, 10, 20)),
    "measured": ("measured", _FIXED, (2, 5, 10, 20)),
    "paper": ("nlos", "--methods cutting-plane,baseline --ue-antennas 1", (32,)),
    "walking": ("tracks", f"--methods tracker,type2 {_WALKING}", ((21, 50),)),
    "walking_wideband": ("band_tracks", f"--methods tracker,type2 {_WALKING}", ((21, 50),)),
    **{
        f"{motion}_{flaw}": (file, f"{own} {flags} {_BOTH}", rounds)
        for motion, file, own, rounds in _MOTIONS
        for flaw, flags in FLAWS.items()
    },
    "band": ("band", f"--methods posterior,etype2 --rounds 24 {_BAND}", (10, 16, 24)),
    "band_rank_2": ("band", f"--methods posterior --rounds 20 --max-rank 2 {_SUBBANDS}", (10, 20)),
    "band_walking": (
        "band_tracks",
        f"--methods tracker,etype2 --benchmark-every 3 --rounds 50 {_BAND}",
        ((21, 50),),
    ),
}


def run(arguments: Sequence[str] | None) -> int:
    parser = Parser(prog="python -m ccm_torch.experiments.outside", description=__doc__)
    parser.add_argument("files", type=Path, metavar="FOLDER", help="with any of the .mat files")
    add_run_flags(parser, {"out": "results/outside"}, skip=["shard", "channels"])
    flags, entries = vars(parser.parse_args(arguments)), {}
    for name, (file, own, rounds) in STUDIES.items():
        if (flags["files"] / f"{file}.mat").is_file():
            entries[name] = Entry(f"--channels {file}.mat {_LAYOUT} {own}", rounds)
        else:
            print(f"== {name} is left out, as there is no {file}.mat")
    if not entries:
        raise InputError(f"{flags['files']} has none of the files")
    return run_listing("outside", entries, flags)


def main(arguments: Sequence[str] | None = None) -> int:
    return exit_status(lambda: run(arguments))


if __name__ == "__main__":
    raise SystemExit(main())
