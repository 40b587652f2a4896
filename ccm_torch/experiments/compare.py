"""Every method for a fixed channel against the one-shot codebooks, by rounds and feedback bits."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ccm_torch.execution.manifest import Plot
from ccm_torch.experiments.figure import PRECISION, Figure
from ccm_torch.methods.names import METHODS
from ccm_torch.studies.settings import MODELS, Study

DUPLEX_GAP_GHZ = 0.19
COMPARED = (*(name for name in METHODS if name != "tracker"), "type1", "type2")


class Comparison(Figure):
    def run(self, flags: Mapping[str, Any], lenders: Sequence[Path] = ()) -> int:
        """A 38.901 model can also draw an uplink history, which `posterior` and `uplink` use."""
        figure = Figure(self.plot, self.settings)
        has_rays = flags.get("channels", "uma").lower() in set(MODELS) - {"rayleigh"}
        if has_rays and not flags.keys() & {"methods", "history", "history_carrier_ghz"}:
            downlink = Study(carrier_ghz=flags.get("carrier_ghz")).value_of("carrier_ghz")
            sweep = {"history_carrier_ghz": [None, round(downlink - DUPLEX_GAP_GHZ, 6)]}
            figure = replace(figure, settings={"methods": (*COMPARED, "uplink"), "sweep": sweep})
        return figure.run(flags, lenders)


FIGURE = Comparison(
    Plot("compare", PRECISION, "Beam precision from Type I reports", ("round", "feedback_bits")),
    {"methods": COMPARED},
)

if __name__ == "__main__":
    raise SystemExit(FIGURE.main())
