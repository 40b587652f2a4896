"""What played trials say of the hypotheses' weights, and of the factor on the bound."""

import math

import numpy as np
from scipy.special import logit

from ccm_torch.fitting.probes import Outcome
from ccm_torch.methods.model.estimate import COVERAGE

LEAST_LOSS = 1e-7  # where single precision ends


def prior_weights(outcome: Outcome) -> tuple[float, ...]:
    """The share of the channels that each hypothesis explains, by Laplace's rule of succession."""
    counts = 1 + outcome["weights"].sum(0, dtype=float)
    return tuple(map(_rounded, counts / counts.sum()))


def conformal_factor(outcome: Outcome) -> float:
    """The least under which a new trial's bound holds with the promised chance, in every round."""
    bound, reached = (
        logit(outcome[name].clip(LEAST_LOSS, 1 - LEAST_LOSS)) for name in ("bound", "precision")
    )
    needed = []
    for excess, given in zip((bound - reached).T, (outcome["bound"] > 0).T, strict=True):
        if count := int(given.sum()):
            place = min(math.ceil(COVERAGE * (count + 1)), count)
            needed.append(np.sort(excess[given])[place - 1])
    return _rounded(math.exp(max(needed, default=0)))


def _rounded(value: float) -> float:
    return float(f"{value:.4g}")
