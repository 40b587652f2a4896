"""Saved stations of earlier formats, brought to today's."""

import re
from typing import Any

import numpy as np
import torch

from ccm_torch.files.containers.arrays import Array
from ccm_torch.nr.feedback import UNREAD

# The beginnings of the names in a state, before format 3 and now.
OLD_NAMES = {
    "designed_pilot": "transmitter.designed",
    "power.share": "transmitter.power",
    "power.goal": "transmitter.target_sinr",
    "design.": "transmitter.design.",
    "pilot_streams.": "transmitter.streams.",
    "estimator.long_term.worth": "estimator.long_term.sample_count",
}
# What older states lack starts afresh.
ADDED = tuple(
    f"estimator.{name}"
    for name in (
        "deficit",
        "doubted",
        "lead",
        "scales",
        "memory",
        "motion.excess",
        "long_term.white_share",
    )
)
_OLD = re.compile("^(" + "|".join(map(re.escape, OLD_NAMES)) + ")")


def migrated(saved: dict[str, Any], version: int) -> dict[str, Any]:
    """`saved` holds the fields of a `SavedState`."""
    if version < 3:
        return _from_format_2(saved)
    if version == 3 and (each := saved.get("subband_pmi")) is not None:
        # Its reports of a higher rank were skipped, and so never checked.
        return saved | {"subband_pmi": np.where(saved["ri"][..., None] > 1, UNREAD, each)}
    return saved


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
