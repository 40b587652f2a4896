"""What `ccm fit` has learnt of a site's channels. It is written as a TOML file."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, Self

from ccm_torch.core.errors import InputError, number_hint, unknown_name


@dataclass(frozen=True)
class Calibration:
    weights: tuple[float, ...]  # of the hypotheses, before any report
    bound_factor: float = 1.0  # on the odds of the loss that the bound allows


@dataclass(frozen=True)
class Site:
    posterior: Calibration = Calibration((1.0,) * 3)
    tracker: Calibration = Calibration((1.0,) * 4)

    @classmethod
    def of(cls, tables: Mapping[str, Any]) -> Self:
        """What `tables` leaves out keeps its default."""
        values = asdict(cls())
        for name, table in tables.items():
            if name not in values or not isinstance(table, Mapping):
                raise unknown_name("table", name, values)
            for key, value in table.items():
                if key not in values[name]:
                    raise unknown_name(f"constant in [{name}]", key, values[name])
                values[name][key] = _checked(f"{name}.{key}", value, values[name][key])
        return cls(**{name: Calibration(**table) for name, table in values.items()})

    def as_toml(self) -> str:
        return "\n".join(
            f"[{name}]\nweights = {[*own.weights]}\nbound_factor = {own.bound_factor}\n"
            for name, own in vars(self).items()
        )


def _checked(name: str, value: Any, default: float | tuple[float, ...]) -> Any:
    items = value if isinstance(value, list | tuple) else [value]
    count = len(default) if isinstance(default, tuple) else 0
    fits = len(items) == count if count else items is not value
    if fits and all(type(x) in (int, float) and 0 < x < math.inf for x in items):
        return tuple(map(float, items)) if count else float(value)
    wanted = f"a list of {count} numbers" if count else "a number"
    quoted = any(isinstance(item, str) for item in items)
    hint = ("; write it without quotes" + number_hint(value)) * quoted
    raise InputError(f"{name} must be {wanted} above 0, not {value!r}{hint}")
