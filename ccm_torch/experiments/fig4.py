"""Figure 4: RMSE against rounds, for a UE with one antenna."""

from ccm_torch.execution.manifest import Plot
from ccm_torch.experiments.figure import RMSE, Figure

FIGURE = Figure(Plot("fig4", RMSE, "Covariance error, single-antenna UE"), {"ue_antennas": 1})

if __name__ == "__main__":
    raise SystemExit(FIGURE.main())
