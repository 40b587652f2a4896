"""Figure 2: RMSE against rounds, for a UE with two antennas."""

from ccm_torch.execution.manifest import Plot
from ccm_torch.experiments.figure import RMSE, Figure

FIGURE = Figure(Plot("fig2", RMSE, "Covariance error"))

if __name__ == "__main__":
    raise SystemExit(FIGURE.main())
