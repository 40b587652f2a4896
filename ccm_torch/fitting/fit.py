"""A fit from start to end: on two thirds of the trials, and judged on the rest."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from ccm_torch.core.errors import InputError
from ccm_torch.execution.blocks import whole_groups
from ccm_torch.fitting import calibration
from ccm_torch.fitting.probes import Outcome, Portion, play_all
from ccm_torch.fitting.settings import Fit
from ccm_torch.methods.model.estimate import COVERAGE
from ccm_torch.methods.site import Calibration, Site
from ccm_torch.reporting.statistics import Row, bound_shares
from ccm_torch.studies.curves import plan_curves
from ccm_torch.studies.runner import Observer
from ccm_torch.studies.settings import Study

FEWEST_TRIALS, MOST_TRIALS = 9, 150  # per point of the sweep; --trials may ask for more
ROUNDS = {"posterior": 20, "tracker": 35}


@dataclass(frozen=True)
class Fitted:
    site: Site
    method: str
    held_out: list[Row]  # before and after
    gain: tuple[float, float]  # there, with its standard error


def fit_site(
    studies: Sequence[Study], fit: Fit, places: Sequence[torch.device], observer: Observer
) -> Fitted:
    """Fixed channels fit `posterior`, and moving ones `tracker`."""
    training, held_out = _portions(studies, observer)
    method, start = training[0][0].method, training[0][0].site or Site()
    used, spare = (sum(len(trials) for _, trials in part) for part in (training, held_out))
    if fit.bound and used / (used + 1) < COVERAGE:
        observer.note(f"warning: {used} trials are too few to fit a {COVERAGE:.0%} bound on")
    observer.begin(used * (fit.search + fit.bound) + 2 * spare)

    def played(own: Calibration, portion: Portion) -> Outcome:
        return play_all(replace(start, **{method: own}), portion, places, observer)

    fitted = given = getattr(start, method)
    if fit.search:
        even = played(getattr(Site(), method), training)
        fitted = replace(fitted, weights=calibration.prior_weights(even))
    if fit.bound:
        plain = replace(fitted, bound_factor=1.0)
        fitted = replace(fitted, bound_factor=calibration.conformal_factor(played(plain, training)))
    before, after = played(given, held_out), played(fitted, held_out)
    gains = np.nanmean(after["precision"] - before["precision"], 1)
    gain = float(gains.mean()), float(gains.std(ddof=1) / np.sqrt(spare))
    rows = [_row("before", before), _row("after", after)]
    return Fitted(replace(start, **{method: fitted}), method, rows, gain)


def _row(name: str, outcome: Outcome) -> Row:
    reached, bound = outcome["precision"], outcome["bound"]
    return {
        "constants": name,
        "trials": len(reached),
        "beam_precision": float(np.nanmean(reached)),
        "predicted": float(np.nanmean(outcome["predicted"])),
        "bound": float(np.nanmean(bound)),
        "bound_holds": float(bound_shares(reached.ravel(), bound.ravel())["bound_coverage"]),
    }


def _portions(studies: Sequence[Study], observer: Observer) -> tuple[Portion, Portion]:
    plain = (plan_curves(replace(study, methods=("type1",)))[0] for study in studies)
    first = [curve.scenario for curves in plain for curve in curves]
    if len({scenario.source.moves for scenario in first}) > 1:
        raise InputError(
            "fit fixed and moving channels in turn, the second with --site from the first"
        )
    method = "tracker" if first[0].source.moves else "posterior"
    rounds = studies[0].rounds or min(ROUNDS[method], *(scenario.rounds for scenario in first))
    training, held_out = [], []
    for study in studies:
        curves, notes = plan_curves(replace(study, methods=(method,), rounds=rounds))
        for note in notes:
            observer.note(note)
        for curve in curves:
            count = curve.record.trials if study.trials else min(curve.record.trials, MOST_TRIALS)
            count, fewest = whole_groups(count, curve.group), max(FEWEST_TRIALS, 2 * curve.group)
            if count < fewest:
                raise InputError(f"a fit needs at least {fewest} trials, not {count}")
            split = count - whole_groups(count // 3, curve.group)
            training.append((curve.scenario, range(split)))
            held_out.append((curve.scenario, range(split, count)))
    return training, held_out
