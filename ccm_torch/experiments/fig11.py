"""Figure 11: the strategies for X."""

from ccm_torch.execution.manifest import Plot
from ccm_torch.experiments.figure import PRECISION, RMSE, Figure

FIGURE = Figure(
    Plot("fig11", RMSE + PRECISION, "Strategies for X"),
    {"methods": ("cutting-plane", "cutting-plane-random")},
)

if __name__ == "__main__":
    raise SystemExit(FIGURE.main())
