"""What pilots take of the downlink, at a subcarrier spacing of 15 kHz."""

ELEMENTS_PER_BLOCK = 12 * 14  # subcarriers and symbols of a resource block in a slot
SLOT_MS = 1.0
USUAL_PERIOD_MS = 5.0


def pilot_share(ports: float, period_ms: float) -> float:
    """Of so many CSI-RS ports in each period. At density 1 a port takes an element per block."""
    return min(1.0, ports / (ELEMENTS_PER_BLOCK * period_ms / SLOT_MS))
