"""A figure as a command with the flags of `ccm run`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ccm_torch.cli.app import add_run_flags
from ccm_torch.cli.exits import exit_status
from ccm_torch.cli.flags import Parser
from ccm_torch.execution.manifest import Plot
from ccm_torch.experiments.origin import experiment, write_figure_table

RMSE, PRECISION = ("rmse_db",), ("beam_precision",)
WITH_BENCHMARKS = ("cutting-plane", "baseline", "type1", "type2")


@dataclass(frozen=True)
class Figure:
    plot: Plot
    settings: Mapping[str, Any] = field(default_factory=dict)  # where not the paper's defaults

    def run(self, flags: Mapping[str, Any], lenders: Sequence[Path] = ()) -> int:
        from ccm_torch.cli.run import results_in_terminal, status_of  # --help needs no torch
        from ccm_torch.experiments.series import series_of
        from ccm_torch.studies.study_file import load_settings

        defaults = {"out": Path("results") / self.plot.name, **self.settings}
        # The title describes the figure's own settings, so it goes when a flag changes them.
        changed = flags.keys() & self.settings.keys() - {"rounds", "sweep"}
        plot = replace(self.plot, title="") if changed else self.plot
        study, execution = load_settings(None, flags, defaults)
        results = results_in_terminal(study, execution, [plot], lenders)
        if results and not results.missing:  # a shard may leave the table to another
            folder = Path(str(execution.out)).expanduser()
            series = series_of(results, folder.name, experiment(plot.name, flags))
            write_figure_table(folder / f"{plot.name}.csv", [r for one in series for r in one.rows])
        return status_of(results)

    def main(self, arguments: Sequence[str] | None = None) -> int:
        name = self.plot.name
        parser = Parser(prog=f"python -m ccm_torch.experiments.{name}", description=self.plot.title)
        add_run_flags(parser, {"out": f"results/{name}", **self.settings})
        return exit_status(lambda: self.run(vars(parser.parse_args(arguments))))
