"""From a file of quadriga_export.m to results: `python quadriga_results.py nlos.mat`."""

import sys

import ccm_torch

results = ccm_torch.run_study(
    channels=sys.argv[1],
    antenna_order="pvh",  # QuaDRiGa's 3GPP arrays count the polarisation first
    methods=["posterior", "baseline", "type2"],
    rounds=12,
    out="results/quadriga",
)
for method, trials in results.trials.items():
    print(f"{method}: beam precision {trials['beam_precision'][:, -1].mean():.3f}")
