"""The table that names each pairing of an estimator with a pilot design."""

import hashlib
import importlib
import inspect
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ccm_torch.core.errors import InputError, unknown_name
from ccm_torch.core.options import as_flag
from ccm_torch.methods.settings import CellSettings, HistorySettings, MethodSettings, ReportSettings

# Classes are named rather than imported, so that reading this table does not load torch.
_CENTRE = "ccm_torch.methods.cutting_plane.estimator:AnalyticCentre"
_RANDOM = "ccm_torch.methods.cutting_plane.pilots:RandomCut"
_PRINCIPAL = "ccm_torch.methods.cutting_plane.pilots:PrincipalCut"
_POSTERIOR = "ccm_torch.methods.model.estimator:FixedChannel"
_REFERENCE = "ccm_torch.methods.model.pilots:ReferencePilots"
METHODS = {
    "posterior": (_POSTERIOR, _REFERENCE),
    "tracker": ("ccm_torch.methods.model.estimator:MovingChannel", _REFERENCE),
    "cutting-plane": (_CENTRE, "ccm_torch.methods.cutting_plane.pilots:NeutralCut"),
    "cutting-plane-random": (_CENTRE, _RANDOM),
    "cutting-plane-principal": (_CENTRE, _PRINCIPAL),
    "cqi-only": ("ccm_torch.methods.cutting_plane.estimator:CqiOnlyCentre", _RANDOM),
    "baseline": (
        "ccm_torch.methods.baseline:BeamAverage",
        "ccm_torch.methods.baseline:UnbiasedBases",
    ),
}
_REPORTED = ("benchmark_every", "report_delay")
# With the settings that each reads.
BENCHMARKS = {
    "type1": _REPORTED,
    "type2": (*_REPORTED, "type2_beams"),
    "etype2": (*_REPORTED, "etype2_combination"),
    "perfect": ("report_delay",),
    "uplink": tuple(HistorySettings.options()),
}


@dataclass(frozen=True)
class Pairing:
    estimator: Any
    design: Any

    @property
    def is_ours(self) -> bool:
        return _is_ours(self.estimator) and _is_ours(self.design)

    @property
    def estimate_log(self) -> Any:
        """Not that of a parent class, if a subclass has changed what a round does."""
        for kind in getattr(self.estimator, "__mro__", ()):
            if {"estimate_log", "update"} & vars(kind).keys():
                return self.estimator.estimate_log if "estimate_log" in vars(kind) else None
        return None

    def settings_read(self, unknown: Iterable[str] = ()) -> set[str]:
        """Our classes list theirs as `SETTINGS`. A user's may read all, and the `unknown`."""
        anything = (*MethodSettings.options(), *unknown)
        parts = (self.estimator, self.design)
        listed = (part.SETTINGS if _is_ours(part) else anything for part in parts)
        always = {*ReportSettings.options(), *CellSettings.options(), "pilot_limit"}
        return always.union(*listed)

    def unmodelled(
        self, name: str, settings: ReportSettings, spell: Callable[[str], str] = as_flag
    ) -> list[str]:
        """A warning for what the estimator is told of, but cannot allow for."""
        if not settings.ue_averaging or getattr(self.estimator, "models_averaging", False):
            return []
        return [
            f"{name} cannot model {spell('ue_averaging')}, and takes each report for one "
            "pilot's alone; posterior and tracker can"
        ]

    @property
    def history_use(self) -> str:
        """The estimator's, unless a user's design may want the history too."""
        own = not _is_ours(self.design) and getattr(self.design, "history_use", "any") != "none"
        return "any" if own else getattr(self.estimator, "history_use", "any")

    @property
    def own_code(self) -> str | None:
        """A digest of the modules that define a user's classes and their parents."""
        classes = [
            kind for part in (self.estimator, self.design) for kind in getattr(part, "__mro__", ())
        ]
        sources = {}
        for kind in classes:
            if kind.__module__.partition(".")[0] not in (
                "ccm_torch",
                "torch",
                *sys.stdlib_module_names,
            ):
                with suppress(OSError, TypeError):  # a notebook's class has no file
                    sources[kind.__module__] = Path(inspect.getfile(kind)).read_bytes()
        return hashlib.sha256(b"".join(sources.values())).hexdigest()[:16] if sources else None


def _is_ours(part: object) -> bool:
    return getattr(part, "__module__", "").startswith("ccm_torch.")


def is_built_in(method: str) -> bool:
    return all(part in METHODS for part in method.split("+"))


def resolve_method(method: str) -> Pairing:
    """The classes behind `name`, `module:Class`, or `estimator+design` with either in each place.

    An estimator on its own gets principal pilots; a design on its own gets `posterior`.
    """
    parts = [_classes(part.strip()) for part in method.split("+")]
    estimator, design = parts[0].estimator, parts[-1].design
    if len(parts) > 2 or (len(parts) == 2 and not (estimator and design)):
        raise InputError(
            f"method '{method}' must be ESTIMATOR+DESIGN: a class with update(), "
            "then one with next_pilot()"
        )
    return Pairing(estimator or _load(_POSTERIOR), design or _load(_PRINCIPAL))


def _classes(name: str) -> Pairing:
    if name in METHODS:
        return Pairing(*map(_load, METHODS[name]))
    if name in BENCHMARKS:
        raise InputError(f"'{name}' needs the true channel, so it runs only by itself in a study")
    if ":" not in name:
        raise unknown_name("method", name, [*METHODS, *BENCHMARKS])
    own = _load(name)
    estimates, designs = hasattr(own, "update"), hasattr(own, "next_pilot")
    if not (estimates or designs):
        raise InputError(f"'{name}' has neither update() nor next_pilot()")
    return Pairing(own if estimates else None, own if designs else None)


def _load(name: str) -> Any:
    module, _, attribute = name.partition(":")
    # `ccm` is a script, so unlike `python -m` it does not search the working folder by itself.
    if not module.startswith("ccm_torch.") and str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        return getattr(importlib.import_module(module), attribute)
    except Exception as error:
        raise InputError(f"cannot load '{name}': {type(error).__name__}: {error}") from error
