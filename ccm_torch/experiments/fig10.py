"""Figure 10: the strategies for σ."""

from ccm_torch.execution.manifest import Plot
from ccm_torch.experiments.figure import PRECISION, RMSE, Figure

FIGURE = Figure(
    Plot("fig10", RMSE + PRECISION, "Strategies for σ"),
    {"methods": ("cutting-plane",), "sweep": {"spectrum": ["equal", "sampled"]}},
)

if __name__ == "__main__":
    raise SystemExit(FIGURE.main())
