"""Figure 5: beam precision against rounds, for a UE with one antenna."""

from ccm_torch.execution.manifest import Plot
from ccm_torch.experiments.figure import PRECISION, WITH_BENCHMARKS, Figure

FIGURE = Figure(
    Plot("fig5", PRECISION, "Beam precision, single-antenna UE"),
    {"methods": WITH_BENCHMARKS, "ue_antennas": 1},
)

if __name__ == "__main__":
    raise SystemExit(FIGURE.main())
