"""Merges layers of settings, such as a stored run, a recipe and flags. Every command uses this."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from egrsd_ds.config.episodes import COUNTERPARTS, EpisodeSettings
from egrsd_ds.config.fields import Setting, flag
from egrsd_ds.config.methods import DEFAULT_METHOD, stored_defaults, unread
from egrsd_ds.config.other_trainers import hint
from egrsd_ds.config.recipes import Layer
from egrsd_ds.errors import UserError, nearest

FLAGS = "the flags"  # the source of the last layer

# A layer that gives a setting on the left drops those on the right that it inherits.
_REPLACES = {
    "max_steps": ("epochs",),
    "reward_funcs": ("reward_function", "lenient", "grader"),
    "reward_function": ("reward_funcs", "reward_weights", "grader"),
    "grader": ("reward_function", "reward_funcs", "reward_weights"),
    "student_template": ("wrap_chats",),
    "dataset": ("datasets", "dataset_weights"),
    "datasets": ("dataset",),
    "rollout": ("rollout_server",),
    "rollout_server": ("rollout",),
    "teachers": ("teacher_model", "teacher_revision", "teacher_server"),
    "teacher_model": ("teachers", "teacher_column"),
}
# And a setting on the left is dropped by a layer that changes the one on the right.
_BELONGS_TO = {"reward_weights": "reward_funcs", "dataset_weights": "datasets"}


@dataclass
class Merged:
    """Checked values by name, and the layer that each came from."""

    values: dict[str, Any] = field(default_factory=dict)
    sources: dict[str, str] = field(default_factory=dict)


def merge(layers: Iterable[Layer], declared: Mapping[str, Setting]) -> Merged:
    """Later layers win. `declared` are the settings that the command has.

    A layer that changes the method drops the inherited settings that the new method does not
    read. Within one layer, such a setting is a mistake.
    """
    merged = Merged()
    for source, layer in layers:
        given = converted(layer, source, declared)
        if "max_steps" in given and given.get("epochs"):
            raise UserError(f"Give --epochs or --max-steps in {source}, not both.")
        _drop_replaced(merged.values, given)
        if "method" in declared:
            _change_method(merged.values, given)
        merged.values |= given
        merged.sources |= dict.fromkeys(given, source)
        for name, reason in unread(merged.values).items() if "method" in declared else ():
            if name in given:
                mistake = f"{flag(name)} {given[name]} makes no sense here: {reason}."
                raise UserError(_located(source, mistake))
            del merged.values[name]
    return merged


def converted(
    layer: Mapping[str, Any], source: str, declared: Mapping[str, Setting]
) -> dict[str, Any]:
    """A layer's values in their settings' types. A mistake is reported with its `source`."""
    values = {}
    for name, value in layer.items():
        if name not in declared:
            advice = hint(name, declared) or nearest(name, declared)
            raise UserError(_located(source, f"Unknown setting {name!r}.{advice}"))
        try:
            values[name] = declared[name].convert(value)
        except UserError as error:
            raise UserError(_located(source, str(error))) from None
    return values


def _drop_replaced(inherited: dict[str, Any], given: Mapping[str, Any]) -> None:
    for name, replaced in _REPLACES.items():
        for other in replaced if given.get(name) else ():
            inherited.pop(other, None)
    answering = {name: given.get(name, inherited.get(name)) for name in COUNTERPARTS}
    if not EpisodeSettings(**{name: x for name, x in answering.items() if x}).is_on:
        for name in EpisodeSettings().limits if given.keys() & answering.keys() else ():
            inherited.pop(name, None)
    for name, owner in _BELONGS_TO.items():
        if owner in given and owner in inherited and given[owner] != inherited[owner]:
            inherited.pop(name, None)


def _change_method(inherited: dict[str, Any], given: dict[str, Any]) -> None:
    """Forget what came with the earlier method, such as the group of 8 in a saved grpo run."""
    earlier = inherited.get("method", DEFAULT_METHOD)
    if given.get("window") and "method" not in given and earlier == "egrsd":
        given["method"] = "cl-egrsd"
    if given.get("method", inherited.get("method")) != inherited.get("method"):
        for name, value in stored_defaults(earlier).items():
            if inherited.get(name) == value:
                inherited.pop(name, None)


def _located(source: str, message: str) -> str:
    return message if source == FLAGS else f"{source}: {message}"
