"""An experiment of several studies, each in a folder of its own, that are shown together."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ccm_torch.cli.app import add_run_flags
from ccm_torch.cli.exits import exit_status
from ccm_torch.cli.flags import Parser
from ccm_torch.experiments.origin import experiment

if TYPE_CHECKING:
    from ccm_torch.experiments.series import Series

# A file brings its own carrier and motion.
_MODEL_SETTINGS = (
    "carrier_ghz",
    "bandwidth_mhz",
    "speed_kmh",
    "report_period_ms",
    "trials",
    "rounds",
)


@dataclass(frozen=True)
class Suite:
    name: str
    description: str
    settings: Mapping[str, Any]  # of all parts
    parts: Mapping[str, Mapping[str, Any]]  # by folder
    show: Callable[[Path, Sequence["Series"]], None]

    def run(self, flags: Mapping[str, Any]) -> int:
        from ccm_torch.cli.run import run_in_terminal  # so that --help needs no torch
        from ccm_torch.experiments.series import read_series, write_summary
        from ccm_torch.studies.study_file import load_settings

        out, statuses, folders = Path(flags.get("out", f"results/{self.name}")), [], list[Path]()
        for name, part in self.parts.items():
            defaults = {**self.settings, **part}
            if Path(flags.get("channels", "")).is_file():
                sweep = {
                    k: v for k, v in defaults.get("sweep", {}).items() if k not in _MODEL_SETTINGS
                }
                defaults = {k: v for k, v in defaults.items() if k not in _MODEL_SETTINGS} | {
                    "sweep": sweep
                }
            print(f"== {name}", flush=True)
            settings = load_settings(None, {**flags, "out": out / name}, defaults)
            statuses.append(run_in_terminal(*settings, [], folders, defaults.keys() - flags))
            folders.append(out / name)
        made_by = experiment(self.name, flags)
        series = [one for folder in folders for one in read_series(folder, made_by)]
        write_summary(out, series)
        self.show(out, series)
        print(f"the figures are in {out}")
        return max(statuses)

    def main(self, arguments: Sequence[str] | None = None) -> int:
        parser = Parser(
            prog=f"python -m ccm_torch.experiments.{self.name}", description=self.description
        )
        add_run_flags(parser, {"out": f"results/{self.name}", **self.settings}, skip=["shard"])
        return exit_status(lambda: self.run(vars(parser.parse_args(arguments))))
