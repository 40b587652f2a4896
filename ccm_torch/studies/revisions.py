"""What a curve's results depend on besides its settings. Each block records it.

Raise a number here with any change that moves results by more than rounding.
"""

from collections.abc import Mapping
from typing import Any

from ccm_torch.methods.site import shipped_site

SIMULATION = 3  # the channel models, the UEs, the loop and the scores
METHODS = {
    "posterior": 6,
    "tracker": 5,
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
_USE_CONSTANTS = {"posterior", "tracker"}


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
    # A site file is among the settings, with the shipped constants that it leaves as they are.
    if (_USE_CONSTANTS & set(parts) or settings.get("shared_pilots")) and "site" not in settings:
        found["shipped constants"] = shipped_site().digest[:16]
    return found
