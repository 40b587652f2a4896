"""A fit from start to end: on two thirds of the trials, and judged on the rest."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from ccm_torch.core.errors import InputError
from ccm_torch.execution.blocks import whole_groups
from ccm_torch.fitting import calibration, search
from ccm_torch.fitting.probes import Portion, play_all
from ccm_torch.fitting.settings import Fit
from ccm_torch.fitting.sparsity import fit_sparsity
from ccm_torch.methods.site import Site, shipped_site
from ccm_torch.reporting.statistics import Row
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
    method, start = training[0][0].method, training[0][0].site or shipped_site()
    site, changes = start, search.changes_to_try(start, training) if fit.search else []
    used, spare = (sum(len(trials) for _, trials in part) for part in (training, held_out))
    observer.begin(used * (len(changes) + 1 + bool(changes)) + spare * (1 + bool(changes)))
    if changes:
        tasks = {str(one): (search.changed(start, [one]), training) for one in changes}
        outcomes = play_all(tasks | {"start": (start, training)}, places, observer)
        winners = search.clear_winners(
            {one: outcomes[str(one)] for one in changes}, outcomes["start"]
        )
        site = search.changed(start, winners)
        if method == "posterior":
            site = replace(site, prior=fit_sparsity(training, site.prior))

    tasks = {"training": (site, training), "after": (site, held_out)}
    played = play_all(tasks | ({"before": (start, held_out)} if changes else {}), places, observer)
    played.setdefault("before", played["after"])
    if changes and search.gain(played["after"], played["before"])[0] < 0:
        observer.note("the search gains nothing on the held-out trials, so it is dropped")
        site, played = start, played | {"training": outcomes["start"], "after": played["before"]}
    weights = vars(start.confidence)
    fitted = {
        f"{method}_mean": calibration.fit_mean(played["training"], weights[f"{method}_mean"]),
        f"{method}_bound": calibration.fit_bound(played["training"], weights[f"{method}_bound"]),
    }
    fitted = fitted if fit.bound else weights
    site = replace(site, confidence=replace(site.confidence, **fitted))
    rows = [
        {
            "constants": name,
            "trials": spare,
            "beam_precision": float(np.nanmean(played[name]["precision"])),
            "predicted": float(
                np.nanmean(calibration.precisions(played[name], "mean", own[f"{method}_mean"]))
            ),
            "bound_holds": calibration.coverage(played[name], own[f"{method}_bound"]),
        }
        for name, own in (("before", weights), ("after", fitted))
    ]
    return Fitted(site, method, rows, search.gain(played["after"], played["before"]))


def _portions(studies: Sequence[Study], observer: Observer) -> tuple[Portion, Portion]:
    if any(study.subbands or "subbands" in (study.sweep or {}) for study in studies):
        raise InputError("subband reports have no constants to fit; leave out --subbands")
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
