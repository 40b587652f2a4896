"""The weights that turn the samples' doubt into a prediction and a 90% bound."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.optimize
from scipy.special import expit, log_expit, logit

from ccm_torch.files.containers.arrays import Array
from ccm_torch.fitting.probes import Outcome
from ccm_torch.methods.inference.confidence import COVERAGE

# The rounds of one trial hang together, so the weights to start from count as this many trials.
STARTING_WORTH = 0.2
KINK = 0.05  # the width over which the quantile's loss is rounded off, in log odds


def precisions(outcome: Outcome, kind: str, weights: Sequence[float] | Array) -> Array:
    """The prediction ("mean") or the "bound" under those weights."""
    return np.asarray(expit(-outcome[kind] - outcome["features"] @ np.asarray(weights)))


def coverage(outcome: Outcome, weights: Sequence[float]) -> float:
    holds = outcome["precision"] >= precisions(outcome, "bound", weights)
    return float(holds[~np.isnan(outcome["precision"])].mean())


def fit_bound(outcome: Outcome, start: Sequence[float]) -> tuple[float, ...]:
    """Quantile regression of the true loss's log odds."""
    excess = logit(np.clip(1 - outcome["precision"], 1e-7, 1 - 1e-7)) - outcome["bound"]

    def pinball(weights: Array) -> Array:
        miss = excess - outcome["features"] @ weights
        return np.asarray((COVERAGE - 1) * miss - KINK * log_expit(-miss / KINK))

    return _minimise(pinball, start)


def fit_mean(outcome: Outcome, start: Sequence[float]) -> tuple[float, ...]:
    """Gamma regression of the true loss, which weighs small and large losses alike."""

    def deviance(weights: Array) -> Array:
        expected = 1 - precisions(outcome, "mean", weights) + 1e-9
        return np.asarray((1 - outcome["precision"]) / expected + np.log(expected))

    return _minimise(deviance, start)


def _minimise(loss: Callable[[Array], Array], start: Sequence[float]) -> tuple[float, ...]:
    def total(weights: Array) -> float:
        by_trial = np.nanmean(loss(weights), 1)
        return float(np.nansum(by_trial) + STARTING_WORTH * np.sum((weights - start) ** 2) / 2)

    return tuple(map(float, scipy.optimize.minimize(total, np.array(start)).x))
