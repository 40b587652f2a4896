"""ccm run."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from ccm_torch.cli.display import Terminal, say, show_results
from ccm_torch.core.status import Status
from ccm_torch.execution.folder import ResultFolder
from ccm_torch.execution.manifest import DEFAULT_PLOTS, Plot
from ccm_torch.execution.settings import Execution
from ccm_torch.reporting.results import Results
from ccm_torch.studies.runner import prepare
from ccm_torch.studies.saved_log import estimate_command
from ccm_torch.studies.settings import Study
from ccm_torch.studies.study_file import load_settings


def settings_from(study_file: str | None, flags: dict[str, Any]) -> tuple[Study, Execution]:
    path = Path(study_file) if study_file else None
    return load_settings(path, flags, {"out": Path("results") / (path.stem if path else "run")})


def results_in_terminal(
    study: Study,
    execution: Execution,
    plots: Sequence[Plot] = DEFAULT_PLOTS,
    lenders: Sequence[Path] = (),
    unremarked: Iterable[str] = (),
) -> Results | None:
    """None if other shards remain. The blocks of `lenders` serve where they have the curve."""
    with Terminal(unremarked) as terminal:
        run = prepare(study, execution, terminal, plots)
        for lender in lenders:
            run.folder.borrow(ResultFolder(lender), run.manifest)
        run.compute(execution)
    if execution.shard_of[1] > 1 and not run.looks_complete:
        say(f"shard {execution.shard} is done; `ccm report {run.folder.path}` shows what is there")
        return None
    results = run.finish(execution)
    show_results(results)
    say(f"results are in {run.folder.path}")
    logs = run.folder.log_paths(run.manifest)
    for curve in (one for one in run.curves if one.label in logs and one.scenario.pairing):
        say(f"to read a log back: {estimate_command(curve.scenario, *logs[curve.label])}")
    return results


def status_of(results: Results | None) -> int:
    """The exit status: 1 if every trial of every curve has failed."""
    statuses = [arrays.get("status") for arrays in results.trials.values()] if results else []
    failed = [status is not None and (status[:, -1] == Status.FAILED).all() for status in statuses]
    return int(bool(failed) and all(failed))


def run_in_terminal(
    study: Study,
    execution: Execution,
    plots: Sequence[Plot] = DEFAULT_PLOTS,
    lenders: Sequence[Path] = (),
    unremarked: Iterable[str] = (),
) -> int:
    return status_of(results_in_terminal(study, execution, plots, lenders, unremarked))


def main(study_file: str | None, **flags: Any) -> int:
    return run_in_terminal(*settings_from(study_file, flags))
