"""Figure 3: beam precision against rounds, for a UE with two antennas."""

from ccm_torch.execution.manifest import Plot
from ccm_torch.experiments.figure import PRECISION, WITH_BENCHMARKS, Figure

FIGURE = Figure(
    Plot("fig3", PRECISION, "Beam precision against the codebooks"), {"methods": WITH_BENCHMARKS}
)

if __name__ == "__main__":
    raise SystemExit(FIGURE.main())
