"""What changed between two runs of the same trials, with paired 95% intervals."""

from collections.abc import Iterator, Mapping

import numpy as np

from ccm_torch import Status
from ccm_torch.experiments.claims import paired_ratio
from ccm_torch.files.containers.arrays import Array
from ccm_torch.reporting.statistics import Row, mean_interval

Trials = Mapping[str, Array]  # each (trials, rounds)
LOWER_IS_BETTER = ("rmse_db", "failed")
EITHER_WAY = ("bound", "bound_holds", "moved", "relaxed", "collapsed")
PROMISED = 0.9  # the share of trials in which the bound should hold


def scores(trials: Trials) -> dict[str, Array]:
    names = ("rmse", "beam_precision", "subband_precision", "sum_rate")
    found = {name: trials[name] for name in names if name in trials}
    if "precision_bound" in trials:
        bound = trials["precision_bound"]
        reached = trials.get("subband_precision", trials["beam_precision"])
        found |= {"bound": bound, "bound_holds": reached >= bound}
    status = trials["status"]
    flags = (Status.MOVED, Status.RELAXED, Status.COLLAPSED, Status.FAILED)
    return found | {flag.name.lower(): status == flag for flag in flags}


def differences(before: Trials, after: Trials, span: tuple[int, int], cell: int) -> Iterator[Row]:
    """The `cell` users of one cell share their pilots, and so count as one trial."""
    old, new = scores(before), scores(after)
    for name in [name for name in old if name in new]:
        one, other = (
            x[name][:, span[0] - 1 : span[1]].mean(1).reshape(-1, cell).mean(1) for x in (old, new)
        )
        if not (one.any() or other.any()):
            continue
        means, (change, _, high) = np.array([one.mean(), other.mean()]), mean_interval(other - one)
        margin = high - change
        if name == "rmse":
            name, means = "rmse_db", 10 * np.log10(means)
            change, margin = means[1] - means[0], 10 * np.log10(1 + paired_ratio(other, one)[1])
        yield {
            "score": name,
            "before": float(means[0]),
            "after": float(means[1]),
            "change": f"{change:+.4f} ± {margin:.4f}",
            "verdict": _verdict(name, means[0], means[1], change, margin),
        }


def _verdict(name: str, before: float, after: float, change: float, margin: float) -> str:
    if abs(change) <= margin:
        return ""
    if np.isfinite(after) and not np.isfinite(before):
        return "better"
    if not np.isfinite(after) or (name == "bound_holds" and change < 0 and after < PROMISED):
        return "WORSE"
    if name in EITHER_WAY:
        return "higher" if change > 0 else "lower"
    return "better" if (change < 0) == (name in LOWER_IS_BETTER) else "WORSE"
