"""An experiment of several studies, each in a folder of its own, that are shown together."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ccm_torch.cli.app import add_run_flags
from ccm_torch.cli.exits import exit_status
from ccm_torch.cli.flags import Parser
from ccm_torch.experiments.origin import experiment
from ccm_torch.experiments.parts import Part, run_parts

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


def _for_a_file(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in settings.items() if name not in _MODEL_SETTINGS}


@dataclass(frozen=True)
class Suite:
    name: str
    description: str
    settings: Mapping[str, Any]  # of all parts
    parts: Mapping[str, Mapping[str, Any]]  # by folder
    show: Callable[[Path, Sequence["Series"]], None]
    fixed: Sequence[str] = ()  # settings that `show` relies on, and that get no flag

    def run(self, flags: Mapping[str, Any]) -> int:
        from ccm_torch.experiments.series import write_summary  # so that --help needs no torch

        out = Path(flags.get("out", f"results/{self.name}")).expanduser()
        made_by, parts = experiment(self.name, flags), {}
        for name, part in self.parts.items():
            defaults = {**self.settings, **part}
            if Path(flags.get("channels", "")).expanduser().is_file():
                defaults = _for_a_file(defaults) | {"sweep": _for_a_file(defaults.get("sweep", {}))}
            parts[name] = Part(flags, made_by, defaults)
        status, series = run_parts(out, parts)
        write_summary(out, series)
        self.show(out, series)
        print(f"the figures are in {out}")
        return status

    def main(self, arguments: Sequence[str] | None = None) -> int:
        parser = Parser(
            prog=f"python -m ccm_torch.experiments.{self.name}", description=self.description
        )
        add_run_flags(
            parser, {"out": f"results/{self.name}", **self.settings}, skip=["shard", *self.fixed]
        )
        return exit_status(lambda: self.run(vars(parser.parse_args(arguments))))
