"""The commands of `ccm` and their flags."""

import importlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ccm_torch.cli.exits import exit_status
from ccm_torch.cli.flags import Parser
from ccm_torch.core.options import DeviceSettings
from ccm_torch.core.version import VERSION
from ccm_torch.diagnostics.settings import Bench
from ccm_torch.execution.settings import Cluster, Execution
from ccm_torch.fitting.settings import Fit
from ccm_torch.methods.settings import CellSettings, CentreSettings, CutSettings
from ccm_torch.station.settings import Replay
from ccm_torch.studies.settings import Study

_NOT_REPLAYED = (*CutSettings.options(), *CellSettings.options())
_NOT_FITTED = (
    *(
        "methods",
        "stop_at",
        "save_estimates",
        "save_log",
        "type2_beams",
        "benchmark_every",
        "precoder",
    ),
    *("normalisation", *CentreSettings.options(), *_NOT_REPLAYED),
)


def add_run_flags(
    parser: Parser, defaults: Mapping[str, Any] | None = None, skip: Sequence[str] = ()
) -> None:
    parser.add_settings(Study, skip, defaults)
    parser.add_settings(Execution, skip, defaults)


def build_parser() -> Parser:
    parser = Parser(prog="ccm", description="Channel covariance from Type I PMI and CQI reports.")
    parser.add_argument("--version", action="version", version=f"ccm_torch {VERSION}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> Parser:
        return commands.add_parser(name, help=summary, description=summary.capitalize() + ".")

    study_file: dict[str, Any] = {"nargs": "?", "default": None, "metavar": "STUDY.toml"}
    run = command("run", "run a study, or resume it")
    run.add_argument("study_file", help="settings, which flags override", **study_file)
    add_run_flags(run)

    report = command("report", "write tables and plots from a folder's finished blocks")
    report.add_argument("folder", type=Path, metavar="DIR")
    report.add_argument("--stop-at", metavar="X", help="tabulate the rounds to this precision")

    submit = command("submit", "run a study as a job array, or resubmit its failed shards")
    submit.add_argument("study_file", help="settings, which flags override", **study_file)
    submit.add_argument("--status", action="store_true", help="only show the shards")
    submit.add_argument("--wait", action="store_true", help="return when the jobs have ended")
    submit.add_settings(Cluster)
    add_run_flags(submit, skip=["shard"])

    estimate = command("estimate", "estimate covariances from a recorded log")
    estimate.add_argument(
        "log", type=Path, metavar="LOG", help="arrays (.npz, .mat) or a table (.csv, .xlsx, .log)"
    )
    estimate.add_argument("--out", type=Path, required=True, metavar="FILE", help=".npz or .mat")
    estimate.add_settings(Replay, skip=_NOT_REPLAYED)

    fit = command("fit", "fit the prior and the bound of posterior or tracker to your channels")
    several: dict[str, Any] = study_file | {"nargs": "*", "default": []}
    fit.add_argument("study_files", help="their channels are pooled", **several)
    fit.add_settings(Fit)
    fit.add_settings(Study, skip=_NOT_FITTED)

    command("check", "compare the solver with references").add_settings(DeviceSettings)
    command("bench", "measure speed and memory").add_settings(Bench)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    def dispatch() -> int | None:
        flags = vars(build_parser().parse_args(arguments))
        module = importlib.import_module(f"ccm_torch.cli.{flags.pop('command')}")
        status: int | None = module.main(**flags)
        return status

    return exit_status(dispatch)
