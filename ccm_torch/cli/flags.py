"""Command-line flags made from the settings classes."""

import argparse
import re
from collections.abc import Collection, Mapping
from dataclasses import fields
from typing import Any, NoReturn

from ccm_torch.core.errors import InputError, unknown_name
from ccm_torch.core.options import Options, as_flag


class Parser(argparse.ArgumentParser):
    """Raises `InputError` for a bad command line, and leaves unused flags out of the result."""

    def __init__(self, **details: Any) -> None:
        super().__init__(allow_abbrev=False, argument_default=argparse.SUPPRESS, **details)
        self._negative_number_matcher = re.compile(r"-\.?[0-9]")  # such as -1e-3

    def format_help(self) -> str:
        """The flags stand in their groups, so the usage line names only what is required."""
        if self._subparsers is None:
            needed = [a for a in self._actions if a.required or not a.option_strings]
            words = (" ".join([*a.option_strings, str(a.metavar)]) for a in needed)
            shown = (w if a.required else f"[{w}]" for w, a in zip(words, needed, strict=True))
            self.usage = " ".join(["%(prog)s", *shown, "[FLAG …]"])
        return super().format_help()

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        parsed, rest = super().parse_known_args(args, namespace)
        for word in rest:
            if word.startswith("--"):
                raise unknown_name("flag", word.partition("=")[0], self._option_string_actions)
        return parsed, rest

    def add_settings(
        self,
        settings: type[Options],
        skip: Collection[str] = (),
        defaults: Mapping[str, Any] | None = None,
    ) -> None:
        """A flag for each field, in a group for each subject. The command's own come first."""
        groups = {settings.SUBJECT: self.add_argument_group(settings.SUBJECT)}
        for item in (item for item in fields(settings) if item.name not in skip):
            if (subject := settings.subject_of(item.name)) not in groups:
                groups[subject] = self.add_argument_group(subject)
            default = (defaults or {}).get(item.name, item.default)
            groups[subject].add_argument(
                as_flag(item.name), **_details(settings, item.name, default)
            )


def _details(settings: type[Options], name: str, default: Any) -> dict[str, Any]:
    option = settings.options()[name]
    text = option.help
    if option.kind is bool:
        return {"action": argparse.BooleanOptionalAction, "help": text}
    if option.kind is dict:
        return {"action": _Sweep, "metavar": "SETTING=VALUES", "help": text}
    if option.kind is list:
        return {"action": "append", "metavar": "TEXT", "help": text}
    if default is not None:
        shown = ",".join(default) if isinstance(default, tuple | list) else default
        text = f"{text.partition(' (default')[0]} (default: {shown})"
    metavar = "|".join(option.choices) or {int: "N", float: "X"}.get(option.kind, name.upper())
    return {"metavar": metavar, "help": text.replace("%", "%%")}


class _Sweep(argparse.Action):
    def __call__(self, parser: Any, namespace: Any, text: Any, flag: Any = None) -> None:
        name, equals, values = text.partition("=")
        if not equals:
            raise InputError(f"--sweep takes SETTING=VALUE,VALUE…, not '{text}'")
        vars(namespace).setdefault(self.dest, {})[name] = values.split(",")
