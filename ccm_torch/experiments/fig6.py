"""Figure 6: convergence on 8 antennas and 2 ports. The paper names both one and two UE antennas.

On two ports the designed X returns to the same subspace, so the random X is drawn beside it.
"""

from ccm_torch.experiments.figure import RMSE, Figure
from ccm_torch.studies.manifest import Plot

FIGURE = Figure(
    Plot("fig6", RMSE, "Convergence on a small array"),
    {
        "methods": ("cutting-plane-random", "cutting-plane"),
        "panel": "2x2",
        "ports": 2,
        "rounds": 70,
        "sweep": {"ue_antennas": [2, 1]},
    },
)

if __name__ == "__main__":
    raise SystemExit(FIGURE.main())
