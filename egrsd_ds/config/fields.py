"""How one setting is declared, converted from text and checked."""

import dataclasses
import math
import os
import types
import typing
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from egrsd_ds.config.objects import PythonObject
from egrsd_ds.errors import UserError

_BOOLEANS = {"true": True, "yes": True, "on": True, "1": True} | dict.fromkeys(
    ("false", "no", "off", "0"), False
)
_KIND_NAMES = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}
# The settings whose value may be a path. Any other text is only text, whatever slashes it has.
PATH_SETTINGS = (
    *("model", "teacher_model", "tokenizer", "adapter", "dataset", "chat_template", "recipe"),
    *("reward_function", "reward_funcs", "token_weights", "deepspeed", "benchmark"),
    *("benchmark_dir", "datasets", "teacher_examples", "retain"),
    *("tools", "environment", "respond"),
)


@dataclass(frozen=True)
class Rule:
    """A setting's documentation and the values that it allows."""

    help: str
    at_least: float | None = None
    above: float | None = None
    at_most: float | None = None
    below: float | None = None
    choices: Sequence[str] = ()
    named: bool = False  # its entries are NAME=VALUE, and may be given as a mapping

    def bounds(self) -> str:
        """The allowed range in words, or an empty string."""
        named = {
            "at least": self.at_least,
            "above": self.above,
            "at most": self.at_most,
            "below": self.below,
        }
        return " and ".join(f"{k} {v:.10g}" for k, v in named.items() if v is not None)

    def admits(self, number: float) -> bool:
        return (
            (self.at_least is None or number >= self.at_least)
            and (self.above is None or number > self.above)
            and (self.at_most is None or number <= self.at_most)
            and (self.below is None or number < self.below)
        )


def setting(default: Any, help: str, **limits: Any) -> Any:
    """Declare a field of a `Section`; `limits` are the other fields of `Rule`."""
    return dataclasses.field(default=default, metadata={"rule": Rule(help, **limits)})


def flag(name: str) -> str:
    """The command-line spelling of a setting."""
    return "--" + name.replace("_", "-")


@dataclass(frozen=True)
class Setting:
    """One declared field, as the parser, the recipes and the reference page see it."""

    name: str
    kind: type
    optional: bool
    repeated: bool
    default: Any
    rule: Rule

    def convert(self, value: Any) -> Any:
        """`value`, given as text or as a Python object, in this setting's type and range."""
        if value is None and self.optional:
            return None
        if self.rule.named and isinstance(value, dict):
            value = [f"{name}={self._checked(each)}" for name, each in value.items()]
        if self.repeated:
            items = value if isinstance(value, list | tuple) else [value]
            return tuple(self._checked(item) for item in items)
        return self._checked(value)

    def _checked(self, given: Any) -> Any:
        value = _as_kind(given, self.kind)
        if value is None:
            hint = " If it starts with a brace, put it in quotes." * isinstance(given, dict)
            raise UserError(
                f"{flag(self.name)} must be {_KIND_NAMES[self.kind]}, not {given!r}.{hint}"
            )
        if self.rule.choices and value not in self.rule.choices:
            raise UserError(
                f"{flag(self.name)} must be one of {', '.join(self.rule.choices)}, not {given!r}."
            )
        if self.kind in (int, float) and not self.rule.admits(value):
            raise UserError(f"{flag(self.name)} must be {self.rule.bounds()}, not {given}.")
        return value


def _as_kind(value: Any, kind: type) -> Any:
    """`value` as a `kind`, or None if it is not one."""
    if kind is bool:
        return _BOOLEANS.get(str(value).lower())
    if isinstance(value, bool) or not isinstance(value, str | int | float | os.PathLike):
        return None
    if kind is str:
        return value if isinstance(value, PythonObject) else str(value)
    try:
        number = float(str(value))
    except ValueError:
        return None
    if not math.isfinite(number):
        return None
    if kind is float:
        return number
    if str(value).isdecimal():
        return int(str(value))
    return int(number) if number.is_integer() else None


def settings_of(section: type["Section"]) -> list[Setting]:
    """The declared settings of a section, in order."""
    found = []
    for field in dataclasses.fields(section):
        kind: Any = field.type
        optional = isinstance(kind, types.UnionType)
        if optional:
            kind = typing.get_args(kind)[0]
        repeated = typing.get_origin(kind) is tuple
        if repeated:
            kind = typing.get_args(kind)[0]
        found.append(
            Setting(field.name, kind, optional, repeated, field.default, field.metadata["rule"])
        )
    return found


@dataclass(frozen=True, kw_only=True)
class Section:
    """The settings of one part of the trainer. Making one converts and checks every field."""

    def __post_init__(self) -> None:
        for declared in settings_of(type(self)):
            object.__setattr__(self, declared.name, declared.convert(getattr(self, declared.name)))
