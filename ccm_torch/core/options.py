"""Settings as frozen dataclasses whose fields know their help text and their valid values.

Flags, study files and keyword arguments all pass through the same `Option`.
"""

import inspect
import math
import numbers
import os
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, Self, TypeVar

from ccm_torch.core.errors import InputError, number_hint, unknown_name

T = TypeVar("T")


@dataclass(frozen=True)
class Option:
    kind: type
    help: str
    optional: bool
    low: float = -math.inf
    high: float = math.inf
    choices: tuple[str, ...] = ()
    subject: str = ""  # its group in --help, if not that of the class that declares it
    unset_means: Any = (
        None  # for a setting that is None by default so that one can tell it is given
    )
    needs: tuple[str, ...] = ()  # it has no effect unless one of these is set
    by_method: bool = False  # nor, if True, unless a method reads it

    @property
    def type_name(self) -> str:
        names: dict[type, str] = {tuple: "list of str"}
        return " | ".join(map(repr, self.choices)) or names.get(self.kind, self.kind.__name__)

    def convert(self, name: str, value: Any) -> Any:
        """The value as `kind`, from itself or from text. `none` unsets an optional setting."""
        if self.optional and (value is None or (isinstance(value, str) and value == "none")):
            return None
        if self.kind in (int, float):
            return self._number(name, value)
        if self.kind in (tuple, list):  # a list's items may hold commas
            items = value
            if isinstance(value, str):
                items = value.split(",") if self.kind is tuple else [value]
            if not isinstance(items, list | tuple) or not all(isinstance(i, str) for i in items):
                raise InputError(f"{name} must be a list of names, not {value!r}")
            return tuple(item.strip() for item in items)
        value = os.fspath(value) if isinstance(value, os.PathLike) else value
        if self.kind is bool and value in ("true", "false"):
            return value == "true"
        if not isinstance(value, self.kind):
            wanted = {bool: "true or false", str: "text", dict: "a table"}[self.kind]
            raise InputError(f"{name} must be {wanted}, not {value!r}")
        if self.choices and str(value).lower() not in self.choices:
            raise unknown_name(name, str(value), self.choices)
        return str(value).lower() if self.choices else value

    def _number(self, name: str, value: Any) -> Any:
        accepted = numbers.Integral if self.kind is int else numbers.Real
        try:
            if isinstance(value, bool) or not isinstance(value, accepted | str):
                raise ValueError
            number = self.kind(value)
        except (ValueError, OverflowError):
            wanted = "a whole number" if self.kind is int else "a number"
            hint = number_hint(value)
            if isinstance(value, float) and math.isfinite(value):  # 1.000 in a study file
                hint = "; a point marks decimals, and never thousands"
            raise InputError(f"{name} must be {wanted}, not {value!r}{hint}") from None
        if self.optional and number == math.inf and name.endswith(("ceq_db", "snr_db")):
            return None
        if self.kind is float and math.isnan(number):
            raise InputError(f"{name} must be a number, not nan")
        if not self.low <= number <= self.high:
            raise InputError(f"{name} must be from {self.low:,} to {self.high:,}, not {number}")
        return number


def as_flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def spelt_as_flags(values: Mapping[str, Any]) -> list[str]:
    """The words of a command line that gives these settings. None leaves one out."""
    words = []
    for name, value in values.items():
        if isinstance(value, bool):
            words.append(as_flag(name if value else f"no_{name}"))
        elif isinstance(value, Mapping):
            for swept, items in value.items():
                words += [as_flag(name), f"{swept}={','.join(map(str, items))}"]
        elif value is not None:
            words += [as_flag(name), str(value)]
    return words


def option(default: T, kind: type, help: str, **valid: Any) -> T:
    """A dataclass field with an `Option`."""
    metadata = {"option": Option(kind, help, default is None, **valid)}
    return field(default=default, metadata=metadata)


@dataclass(frozen=True, kw_only=True)
class Options:
    """Base of the settings classes: converts and checks every field when built.

    Each class declares the settings of one subject, and a command's settings inherit from several.
    """

    SUBJECT: ClassVar[str] = "options"

    def __post_init__(self) -> None:
        for name, spec in self.options().items():
            object.__setattr__(self, name, spec.convert(name, getattr(self, name)))

    @classmethod
    def options(cls) -> dict[str, Option]:
        return {item.name: item.metadata["option"] for item in fields(cls)}

    @classmethod
    def subject_of(cls, name: str) -> str:
        owner: Any = next(kind for kind in cls.__mro__ if name in inspect.get_annotations(kind))
        return cls.options()[name].subject or str(owner.SUBJECT)

    def changed(self) -> dict[str, Any]:
        """The settings that are not at their defaults."""
        return {
            item.name: value
            for item, spec in zip(fields(self), self.options().values(), strict=True)
            if (value := getattr(self, item.name)) not in (item.default, spec.unset_means)
        }

    def value_of(self, name: str) -> Any:
        value = getattr(self, name)
        return self.options()[name].unset_means if value is None else value

    def idle(self, read: Collection[str], spell: Callable[[str], str] = as_flag) -> dict[str, str]:
        """A warning for each given setting that can have no effect on methods that `read` those."""
        specs, found = self.options(), {}
        given = [item.name for item in fields(self) if getattr(self, item.name) != item.default]
        for name in given:
            needs = [other for other in specs[name].needs if other in specs]
            negated = spell is as_flag and getattr(self, name) is False
            start = f"{spell('no_' * negated + name)} has no effect"
            if needs and not set(needs) & set(given):
                found[name] = f"{start} without {' or '.join(map(spell, needs))}"
            elif specs[name].by_method and name not in read:
                found[name] = f"{start} on the chosen methods"
        return found

    @classmethod
    def known_name(cls, name: str) -> str:
        """The field that `name` spells, with dashes or underscores."""
        if name.replace("-", "_") not in cls.options():
            raise unknown_name("setting", name, cls.options())
        return name.replace("-", "_")

    @classmethod
    def from_mapping(cls, values: Mapping[str, Any]) -> Self:
        return cls(**{cls.known_name(name): value for name, value in values.items()})


def documenting(*settings: type[Options]) -> Callable[[T], T]:
    """Adds each setting, with its type and default, to the docstring that `help` shows."""

    def extend(documented: T) -> T:
        entries = [
            f"{item.name} : {spec.type_name}, default {item.default!r}\n    {spec.help}"
            for kind in settings
            for item, spec in zip(fields(kind), kind.options().values(), strict=True)
        ]
        text = inspect.cleandoc(documented.__doc__ or "")
        documented.__doc__ = "\n".join([text, "", "Settings", "--------", *entries])
        return documented

    return extend


@dataclass(frozen=True, kw_only=True)
class DeviceSettings(Options):
    SUBJECT = "execution"

    device: str = option("auto", str, "auto, cpu, cuda (every GPU) or cuda:N")


@dataclass(frozen=True, kw_only=True)
class WorkerSettings(DeviceSettings):
    workers: int | None = option(
        None, int, "processes (default: one per core, or per GPU)", low=1, high=4096
    )
