"""Saved stations and site files of earlier formats, brought to today's."""

import math
import re
import textwrap
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ccm_torch.core.devices import single_thread
from ccm_torch.core.linalg import unit_trace
from ccm_torch.files.containers.arrays import Array
from ccm_torch.methods.loop import Loop
from ccm_torch.methods.model.estimator import FixedChannel, MovingChannel
from ccm_torch.methods.model.record import Record
from ccm_torch.methods.settings import MethodSettings
from ccm_torch.methods.site import Site
from ccm_torch.nr.feedback import UNREAD

State = Mapping[str, Tensor]

# The beginnings of the names in a state, before format 3 and now.
OLD_NAMES = {
    "designed_pilot": "transmitter.designed",
    "power.share": "transmitter.power",
    "power.goal": "transmitter.target_sinr",
    "design.": "transmitter.design.",
    "pilot_streams.": "transmitter.streams.",
}
_OLD = re.compile("^(" + "|".join(map(re.escape, OLD_NAMES)) + ")")
# Entries that an earlier state lacks, and that start as in a new station.
_ADDED = ("estimator.doubted", "estimator.jitter", "estimator.echoes.")
OLD_SUBBAND_FLOOR = 0.03  # format 3 added it to each gain of a subband
# The keys of a site up to format 3, with the values that a file could leave out.
OLD_SITE: dict[str, dict[str, Any]] = {
    "prior": {
        "single_beams": 0.3,
        "azimuths": 0.5,
        "azimuth_clusters": 0.5,
        "elevations": 2.5,
        "known_rows": 0.1,
        "spare_rows": 0.25,
        "floor": 0.05,
        "typical_sparsity": 1.0,
        "sparsity_spread": 0.4,
        "history_strength": 0.5,
        "history_floor": 0.03,
        "angular_share_with_history": 0.4,
    },
    "pilots": {"reference_boost": 4.0, "noise_guard": 30.0},
    "tracker": {
        "smoothing": 1.0,
        "azimuth_blur": 0.1,
        "any_azimuth_share": 0.05,
        "white_share": 0.006,
        "eagerness": 6.0,
        "recent_share": 0.8,
        "settling_rounds": 60.0,
        "history_rounds": 200.0,
        "doppler_gain": 0.006,
        "reference_boost": 6.5,
        "wideband_boost": 9.0,
    },
    "confidence": {
        "posterior_mean": (-0.699, -2.108, 2.203, 0.5109, 0.6958, -0.0323, -0.3389),
        "posterior_bound": (-0.4901, -1.567, 2.231, 0.1824, 0.5571, -0.03955, -0.3145),
        "tracker_mean": (0.9188, -0.3783, 0.4962, 2.012, -1.204, -0.4661, -0.2395),
        "tracker_bound": (1.353, 0.1436, 0.7566, 1.078, -1.754, -0.4051, 0.06455),
    },
}
_FIRST_NAMES = {"innovation_weight": "eagerness"}


def migrated(saved: dict[str, Any], version: int) -> dict[str, Any]:
    """`saved` holds the fields of a `SavedState`."""
    if version < 3:
        return _from_format_2(saved)
    if version == 3 and (each := saved.get("subband_pmi")) is not None:
        # Its reports of a higher rank were skipped, and so never checked.
        return saved | {"subband_pmi": np.where(saved["ri"][..., None] > 1, UNREAD, each)}
    return saved


def completed(state: State, loop: Loop, replay: Callable[[], object]) -> State:
    """For a fresh `loop`, to which `replay` gives the saved reports.

    The chains of the earlier `posterior` and `tracker` mean nothing to the model, which learns from
    their reports anew. The saved estimate and the next pilot stay as they are.
    """
    if not (isinstance(loop.estimator, FixedChannel) and "estimator.level" in state):
        fresh = {name: x for name, x in loop.state().items() if name.startswith(_ADDED)}
        return {**fresh, **state}
    replay()
    if isinstance(loop.estimator, MovingChannel):
        with single_thread(), torch.inference_mode():
            _track_again(loop.estimator, state)
    return {**state} | {name: x for name, x in loop.state().items() if name.startswith("estimator")}


def without_retired_keys(
    tables: Mapping[str, Any], source: str
) -> tuple[dict[str, Any], tuple[str, ...]]:
    """What is left of a site's `tables`, and a line on the rest."""
    current, retired = dict(tables), []
    for name, old in OLD_SITE.items():
        if isinstance(table := tables.get(name), Mapping):
            live = hasattr(Site, name)
            gone = [key for key in table if _FIRST_NAMES.get(key, key) in old or not live]
            retired += [f"[{name}] {', '.join(gone)}"] * bool(gone)
            current[name] = {key: x for key, x in table.items() if key not in gone}
            if not current[name]:
                del current[name]
    keys = textwrap.shorten("; ".join(retired), 100, placeholder=" and more")
    note = f"{source} has keys that are no longer used, so run `ccm fit` again: {keys}"
    return current, (note,) * bool(retired)


def old_site_text(tables: Mapping[str, Any]) -> str:
    """As the fingerprints of released folders hashed it, so that those can be resumed."""

    def spelt(name: str, kind: str) -> str:
        values = dict(OLD_SITE[name])
        for key, value in tables.get(name, {}).items():
            if value != [0] * 7:  # no weights
                values[_FIRST_NAMES.get(key, key)] = _as_floats(value)
        return f"{name}={kind}Constants({', '.join(f'{k}={x}' for k, x in values.items())})"

    return f"Site({', '.join(map(spelt, OLD_SITE, ('Prior', 'Pilot', 'Tracker', 'Confidence')))})"


def _as_floats(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(_as_floats, value))
    return float(value) if isinstance(value, int) else value


def _track_again(estimator: MovingChannel, state: State) -> None:
    """The earlier `tracker` kept a window of reports, and a long-term covariance.

    That has seen part of the window too, whose reports thus count a little twice for a while.
    """
    prefix = "estimator.record."
    old = {name.removeprefix(prefix): x for name, x in state.items() if name.startswith(prefix)}
    record = _old_record(old, estimator.context.settings)
    if record.rounds > estimator.window_rounds:
        name = "estimator.settled" if "turns" in old else "estimator.long_term.settled"
        estimator.long_term.start_from(unit_trace(state[name]))
    for done in range(record.rounds):
        estimator.absorb(record.at(slice(None), slice(done, done + 1)))


def _old_record(old: State, settings: MethodSettings) -> Record:
    heard = old["received"]
    if "turns" in old:  # its beams left out the codewords' 1/√2
        beams, turns = old["beams"], torch.stack([torch.ones_like(old["turns"]), old["turns"]], 3)
        log_cqi, noise = old["log_cqi"] - math.log(2), old["noise"] / 2
        ends = torch.cat([old["band_ends"][..., None], old["ends"][:, :, ::2]], 3)
        low, high = (ends.exp() - old["floor"][..., None, None]).unbind(2)
        low, high = (low * (low > 1e-3)).log(), high.clamp_min(1e-3).log()
        if not settings.cqi_table:
            low[..., 0] = high[..., 0]
        ri, pmi = torch.ones_like(heard).long(), torch.zeros_like(old["turns"], dtype=torch.int64)
        sinr = 1 / (old["floor"] - OLD_SUBBAND_FLOOR)
    else:
        beams, turns = old["pilots"], torch.ones_like(old["pilots"][:, :, None, :, 0])
        half, open_end = old["width"][..., None] / 2, old["open_end"][..., None]
        low, high = -half.where(open_end >= 0, torch.inf), half.where(open_end <= 0, torch.inf)
        log_cqi, noise, ri, sinr = (old[name] for name in ("log_cqi", "noise", "ri", "sinr"))
        pmi = old["pmi"][..., None]
    rounding = math.log(10) / 20 * (settings.cqi_step_db or 0)
    sinr = sinr if settings.cqi_table else sinr * torch.nan
    fields = (beams, turns, log_cqi, low - rounding, high + rounding, noise, heard, ri, pmi, sinr)
    return Record(*fields, torch.zeros_like(noise), max_rank=int(old.get("max_rank", 1)))


def _from_format_2(saved: dict[str, Any]) -> dict[str, Any]:
    state = {_OLD.sub(lambda old: OLD_NAMES[old[0]], name): x for name, x in saved["state"].items()}
    if state:
        state["transmitter.mixing.position"] = torch.tensor(0)
    if "transmitter.power" in state:
        state["transmitter.wanted"] = state["transmitter.power"]
    if (weights := state.get("estimator.problem.weights")) is not None:
        state["estimator.problem.noise_give"] = torch.zeros_like(weights)
    if (collapsed := state.get("estimator.collapsed")) is not None:
        state["estimator.doubted"] = collapsed.any()
    if (ranks := state.get("estimator.record.ri")) is not None:
        state["estimator.record.max_rank"] = torch.tensor(max([1, *ranks.flatten().tolist()]))
    saved = saved | {"state": state}
    return saved | {"powers": _powers(saved)}


def _powers(saved: dict[str, Any]) -> Array | None:
    """Only CQI indices steer the power, and `posterior` kept each CQI both as sent and scaled."""
    pilots, state = saved["pilots"], saved["state"]
    if not saved["settings"].get("cqi_table") or len(pilots) == 1:
        return np.ones(pilots.shape[:2])
    if "estimator.record.sinr" not in state:
        return None
    sinr, open_end, log_cqi = (
        state[f"estimator.record.{name}"].double().numpy().T
        for name in ("sinr", "open_end", "log_cqi")
    )
    powers = sinr / 2**open_end / np.exp(log_cqi) / np.linalg.norm(pilots[0], axis=(1, 2)) ** 2
    return np.vstack([np.where(saved["received"], powers, 1.0), state["transmitter.power"].numpy()])
