"""Figure 7: the cutting-plane method under channel-estimate error at the UE."""

from ccm_torch.execution.manifest import Plot
from ccm_torch.experiments.figure import RMSE, Figure

FIGURE = Figure(
    Plot("fig7", RMSE, "Cutting plane under channel-estimate error"),
    {"methods": ("cutting-plane",), "sweep": {"ceq_db": [None, 10, 5, 0, -5]}},
)

if __name__ == "__main__":
    raise SystemExit(FIGURE.main())
