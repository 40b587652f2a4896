"""One pass over the constants: each is tried higher and lower, and moves only on clear evidence."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict

import numpy as np

from ccm_torch.fitting.probes import Outcome, Portion
from ccm_torch.methods.site import Site, upper_limit

FACTOR = 1.6
CLEAR = 2.5  # standard errors; some twenty candidates are compared

Change = tuple[str, float]  # "table.constant", and its new value


def changes_to_try(site: Site, portion: Portion) -> list[Change]:
    """Of the constants that bear on these channels."""
    scenarios, tables = [scenario for scenario, _ in portion], asdict(site)
    histories = any(
        one.settings.history_carrier_ghz or one.history is not None for one in scenarios
    )
    if scenarios[0].method == "tracker":
        names = [
            f"tracker.{name}" for name in tables["tracker"] if histories or "history" not in name
        ]
    else:
        terms = ["single_beams", "azimuths", "azimuth_clusters", "elevations", "floor"]
        terms += ["known_rows"] * any((one.rank or 0) > 1 for one in scenarios)
        terms += ["spare_rows"] * any(one.rank is None for one in scenarios)
        terms += [name for name in tables["prior"] if histories and "history" in name]
        names = [*(f"prior.{term}" for term in terms), "pilots.reference_boost"]
    names += ["pilots.noise_guard"] * any(one.settings.snr_db is not None for one in scenarios)
    values = {name: tables[name.split(".")[0]][name.split(".")[1]] for name in names}
    tried = [
        (name, min(value * factor, upper_limit(name)))
        for name, value in values.items()
        for factor in (FACTOR, 1 / FACTOR)
    ]
    return [(name, value) for name, value in tried if value != values[name]]


def changed(site: Site, changes: Iterable[Change]) -> Site:
    tables = asdict(site)
    for name, value in changes:
        table, constant = name.split(".")
        tables[table][constant] = value
    return Site.of(tables)


def gain(after: Outcome, before: Outcome) -> tuple[float, float]:
    """In beam precision over all rounds, paired by trial, with its standard error."""
    gains = np.nanmean(after["precision"] - before["precision"], 1)
    return float(gains.mean()), float(gains.std(ddof=1) / np.sqrt(len(gains)))


def clear_winners(outcomes: Mapping[Change, Outcome], before: Outcome) -> list[Change]:
    gains = {change: gain(outcome, before) for change, outcome in outcomes.items()}
    clear = [change for change, (mean, error) in gains.items() if mean > CLEAR * error]
    return list(dict(sorted(clear, key=lambda change: gains[change][0])).items())
