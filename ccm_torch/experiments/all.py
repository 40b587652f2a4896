"""Figures 2 to 11, each in its own folder, and a table of the paper's claims."""

import importlib
from collections.abc import Sequence
from pathlib import Path

from ccm_torch.cli.app import add_run_flags
from ccm_torch.cli.exits import exit_status
from ccm_torch.cli.flags import Parser
from ccm_torch.experiments.origin import experiment

FIGURES = [f"fig{number}" for number in range(2, 12)]


def run_all(arguments: Sequence[str] | None) -> None:
    parser = Parser(prog="python -m ccm_torch.experiments.all", description=__doc__)
    add_run_flags(parser, {"out": "results"}, skip=["shard"])
    flags = vars(parser.parse_args(arguments))
    folders = [Path(flags.get("out", "results")) / name for name in FIGURES]
    for done, folder in enumerate(folders):
        print(f"== {folder.name}", flush=True)
        figure = importlib.import_module(f"ccm_torch.experiments.{folder.name}").FIGURE
        figure.run(flags | {"out": folder}, lenders=folders[:done])
    from ccm_torch.experiments.claims import write_claims  # so that --help needs no torch

    write_claims(folders[0].parent.expanduser(), experiment("all", flags))


def main(arguments: Sequence[str] | None = None) -> int:
    return exit_status(lambda: run_all(arguments))


if __name__ == "__main__":
    raise SystemExit(main())
