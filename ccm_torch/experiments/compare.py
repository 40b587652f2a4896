"""Every method against the one-shot codebooks, by rounds and by feedback bits."""

from ccm_torch.execution.manifest import Plot
from ccm_torch.experiments.figure import PRECISION, Figure
from ccm_torch.methods.names import BENCHMARKS, METHODS

FIGURE = Figure(
    Plot(
        "compare",
        PRECISION,
        "Beam precision from Type I reports",
        against=("round", "feedback_bits"),
    ),
    {"methods": (*METHODS, *BENCHMARKS)},
)

if __name__ == "__main__":
    raise SystemExit(FIGURE.main())
