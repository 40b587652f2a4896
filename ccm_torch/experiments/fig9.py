"""Figure 9: the strategies for m′. With equal σ they coincide, so unequal σ is shown too."""

from ccm_torch.execution.manifest import Plot
from ccm_torch.experiments.figure import PRECISION, RMSE, Figure

FIGURE = Figure(
    Plot("fig9", RMSE + PRECISION, "Strategies for the codeword m′"),
    {
        "methods": ("cutting-plane",),
        "sweep": {"spectrum": ["equal", "sampled"], "codeword": ["mixture", "random", "reuse"]},
    },
)

if __name__ == "__main__":
    raise SystemExit(FIGURE.main())
