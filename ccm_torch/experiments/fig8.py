"""Figure 8: the baseline under channel-estimate error at the UE."""

from ccm_torch.execution.manifest import Plot
from ccm_torch.experiments.figure import RMSE, Figure

FIGURE = Figure(
    Plot("fig8", RMSE, "Baseline under channel-estimate error"),
    {"methods": ("baseline",), "sweep": {"ceq_db": [None, 10, 5, 0, -5]}},
)

if __name__ == "__main__":
    raise SystemExit(FIGURE.main())
