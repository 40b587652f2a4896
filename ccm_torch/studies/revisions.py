"""What a curve's results depend on besides its settings. Each block records it.

Raise a number here with any change that moves results by more than rounding.
"""

from collections.abc import Mapping
from typing import Any

SIMULATION = 3  # the channel models, the UEs, the loop and the scores
METHODS = {
    "posterior": 8,
    "tracker": 8,
    "cutting-plane": 3,
    "cutting-plane-random": 3,
    "cutting-plane-principal": 3,
    "cqi-only": 3,
    "baseline": 2,
    "type1": 1,
    "type2": 1,
    "etype2": 1,
    "perfect": 1,
    "uplink": 1,
}
SUBBANDS = 3  # all that runs only with subbands
SHARED_PILOTS = 1


def revision(method: str, settings: Mapping[str, Any]) -> dict[str, str]:
    """It imports nothing that `method` names. A user's class may build on any of ours."""
    named = [part.strip() for part in method.split("+")]
    parts = named if set(named) <= METHODS.keys() else list(METHODS)
    found = {
        "simulation": str(SIMULATION),
        "algorithm": ", ".join(f"{part} {METHODS[part]}" for part in parts),
    }
    if "subbands" in settings:
        found["subbands"] = str(SUBBANDS)
    if settings.get("shared_pilots"):
        found["shared pilots"] = str(SHARED_PILOTS)
    return found
