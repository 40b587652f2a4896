"""The fitted constants of `posterior` and `tracker`. `ccm fit` writes them as a TOML file."""

import hashlib
import math
import tomllib
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from functools import cache
from importlib.resources import files
from typing import Any, Self

from ccm_torch.core.errors import InputError, number_hint, unknown_name

OLD_NAMES = {"eagerness": "innovation_weight"}  # as released site files and stations have them
# Format 2 shipped these weights, and wrote them into every site file and station. They are no
# site's own, and read as none.
OLD_WEIGHTS = {
    "posterior_mean": (-0.699, -2.108, 2.203, 0.5109, 0.6958, -0.0323, -0.3389),
    "posterior_bound": (-0.4901, -1.567, 2.231, 0.1824, 0.5571, -0.03955, -0.3145),
    "tracker_mean": (0.9188, -0.3783, 0.4962, 2.012, -1.204, -0.4661, -0.2395),
    "tracker_bound": (1.353, 0.1436, 0.7566, 1.078, -1.754, -0.4051, 0.06455),
}
NO_WEIGHTS = (0.0,) * 7


@dataclass(frozen=True)
class PriorConstants:
    # The strength of each family of terms log(floor + share of the power).
    single_beams: float
    azimuths: float
    azimuth_clusters: float
    elevations: float
    known_rows: float
    spare_rows: float  # the rank is unknown, so rows that are not needed should fade
    floor: float
    # A channel's sparsity multiplies the first four. It is 0 for a Rayleigh channel.
    typical_sparsity: float
    sparsity_spread: float
    history_strength: float
    history_floor: float  # the share of the power that even a good history misses
    angular_share_with_history: float  # which already says where the power is


@dataclass(frozen=True)
class PilotConstants:
    reference_boost: float  # amplitude of the first port over its whitened value
    noise_guard: float  # a direction is not boosted past this multiple of the noise floor


@dataclass(frozen=True)
class TrackerConstants:
    smoothing: float  # the share of the long-term covariance that gives way to its angular form
    azimuth_blur: float  # of that form, in radians per column
    any_azimuth_share: float
    white_share: float  # the least; it is learnt
    innovation_weight: float  # of the newest window in the learnt covariance, in rounds
    recent_share: float  # and its share beside that
    settling_rounds: float  # over which the smoothing and that share fall
    history_rounds: float  # what a given history is worth
    doppler_gain: float
    reference_boost: float
    wideband_boost: float


@dataclass(frozen=True)
class ConfidenceConstants:
    """A site's weights on the features of `inference.confidence`. None are shipped."""

    posterior_mean: tuple[float, ...]
    posterior_bound: tuple[float, ...]
    tracker_mean: tuple[float, ...]
    tracker_bound: tuple[float, ...]


@dataclass(frozen=True)
class Site:
    prior: PriorConstants
    pilots: PilotConstants
    tracker: TrackerConstants
    confidence: ConfidenceConstants

    @classmethod
    def of(cls, tables: Mapping[str, Any]) -> Self:
        """What `tables` leaves out keeps its shipped value."""
        values = {name: dict(table) for name, table in _shipped_tables().items()}
        for name, table in tables.items():
            if name not in values or not isinstance(table, Mapping):
                raise unknown_name("table", name, values)
            for given, value in table.items():
                key = OLD_NAMES.get(given) or given
                if key not in values[name]:
                    raise unknown_name(f"constant in [{name}]", key, values[name])
                values[name][key] = _checked(f"{name}.{key}", value, values[name][key])
                if values[name][key] == OLD_WEIGHTS.get(key):
                    values[name][key] = NO_WEIGHTS
        kinds: dict[str, Any] = {item.name: item.type for item in fields(cls)}
        return cls(**{name: kinds[name](**table) for name, table in values.items()})

    @property
    def digest(self) -> str:
        """Under the old names and weights, which the fingerprints of released folders hashed."""
        text = repr(self)
        for name, weights in OLD_WEIGHTS.items():
            text = text.replace(f"{name}={NO_WEIGHTS}", f"{name}={weights}")
        for old, new in OLD_NAMES.items():
            text = text.replace(new, old)
        return hashlib.sha256(text.encode()).hexdigest()

    def as_toml(self) -> str:
        return "\n".join(
            f"[{name}]\n" + "".join(f"{key} = {_text(value)}\n" for key, value in table.items())
            for name, table in asdict(self).items()
            if set(table.values()) != {NO_WEIGHTS}
        )


@cache
def shipped_site() -> Site:
    return Site.of({})


@cache
def _shipped_tables() -> dict[str, dict[str, Any]]:
    text = files("ccm_torch.methods").joinpath("default_site.toml").read_text(encoding="utf-8")
    return tomllib.loads(text) | {"confidence": dict.fromkeys(OLD_WEIGHTS, NO_WEIGHTS)}


def _checked(name: str, value: Any, shipped: Any) -> Any:
    def is_number(item: Any) -> bool:
        return type(item) in (int, float) and math.isfinite(item)

    quoted = any(isinstance(x, str) for x in (value if isinstance(value, list) else [value]))
    given = f"{value!r}" + ("; write it without quotes" + number_hint(value)) * quoted
    if isinstance(shipped, tuple):
        fits = isinstance(value, list | tuple) and len(value) == len(shipped)
        if not fits or not all(map(is_number, value)):
            raise InputError(f"{name} must be a list of {len(shipped)} numbers, not {given}")
        return tuple(map(float, value))
    highest = upper_limit(name)
    if not is_number(value) or not 0 < value <= highest:
        raise InputError(f"{name} must be a number above 0 and up to {highest:g}, not {given}")
    return float(value)


def upper_limit(name: str) -> float:
    return 1.0 if any(word in name for word in ("share", "floor", "smoothing")) else 1e4


def _text(value: float | tuple[float, ...]) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_text, value))}]"
    return repr(float(f"{value:.4g}"))
