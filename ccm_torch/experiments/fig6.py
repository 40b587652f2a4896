"""Figure 6: convergence on 8 antennas and 2 ports. The paper names one and two UE antennas."""

from ccm_torch.execution.manifest import Plot
from ccm_torch.experiments.figure import RMSE, Figure

FIGURE = Figure(
    Plot("fig6", RMSE, "Convergence on 8 antennas and 2 ports, random X"),
    {
        "methods": ("cutting-plane",),
        "rotation": "random",
        "panel": "2x2",
        "ports": 2,
        "rounds": 70,
        "sweep": {"ue_antennas": [2, 1]},
    },
)

if __name__ == "__main__":
    raise SystemExit(FIGURE.main())
