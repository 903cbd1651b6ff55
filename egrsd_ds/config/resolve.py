"""Resolves defaults, a recipe, flags and the DeepSpeed JSON into one settings object."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from egrsd_ds.config.deepspeed_json import load_deepspeed_json, stated, stated_settings
from egrsd_ds.config.fields import Setting, flag
from egrsd_ds.config.methods import METHODS, unread
from egrsd_ds.config.other_trainers import hint
from egrsd_ds.config.recipes import Layer, recipe_layers
from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.errors import UserError, nearest
from egrsd_ds.launch import launch_layout

FLAGS = "the flags"
_DEMO = "recipe demo"
_PASSES = "gradient_accumulation_steps"


def takes_demo(recipe: str | Path | None, given: Mapping[str, Any]) -> bool:
    """Whether nothing names a model, or the flags name the demo's: then its recipe applies."""
    layers = [*(recipe_layers(recipe) if recipe else []), (FLAGS, given)]
    models = [values["model"] for _, values in layers if values.get("model")]
    return not models or (recipe is None and models == ["demo"])


def merge(
    recipe: str | Path | None, given: Mapping[str, Any], declared: Mapping[str, Setting]
) -> tuple[dict[str, Any], dict[str, str]]:
    """Converted values by name, later layers winning, and the source of each.

    A layer that changes the method drops the inherited settings that the new method does not
    read. Within one layer, such a setting is a mistake.
    """
    layers: list[Layer] = [
        *(recipe_layers("demo") if takes_demo(recipe, given) else []),
        *(recipe_layers(recipe) if recipe else []),
        (FLAGS, dict(given)),
    ]
    values: dict[str, Any] = {}
    sources: dict[str, str] = {}
    for source, layer in layers:
        own = converted(layer, source, declared)
        if own.get("window") and "method" not in own and values.get("method", "egrsd") == "egrsd":
            own["method"] = "cl-egrsd"
        if own.get("method", values.get("method")) != values.get("method"):
            _drop_defining_values(values)
        if "max_steps" in own:
            if own.get("epochs"):
                raise UserError(f"Give --epochs or --max-steps in {source}, not both.")
            values.pop("epochs", None)
        values |= own
        sources |= dict.fromkeys(own, source)
        for name, reason in unread(values).items():
            if name in own:
                where = "" if source == FLAGS else f"{source}: "
                raise UserError(f"{where}{flag(name)} {own[name]} makes no sense here: {reason}.")
            del values[name]
    return values, sources


def _drop_defining_values(values: dict[str, Any]) -> None:
    """Forget what came with the earlier method, such as the group of 8 in a saved grpo run."""
    method = METHODS[values.get("method", "egrsd")]
    for name, value in {**method.reads, **method.fixed}.items():
        if values.get(name) == value:
            values.pop(name, None)


def converted(
    layer: Mapping[str, Any], source: str, declared: Mapping[str, Setting]
) -> dict[str, Any]:
    """A layer's values in their settings' types. A mistake is reported with its `source`."""
    where = "" if source == FLAGS else f"{source}: "
    values = {}
    for name, value in layer.items():
        if name not in declared:
            advice = hint(name, declared) or nearest(name, declared)
            raise UserError(f"{where}Unknown setting {name!r}.{advice}")
        try:
            values[name] = declared[name].convert(value)
        except UserError as error:
            raise UserError(f"{where}{error}") from None
    return values


def _sequences_per_pass(passes: Any, values: Mapping[str, Any], file: str) -> int:
    """The micro-batch size that a stated number of accumulation steps comes to."""
    settings, ranks = TrainSettings.from_flat(values), launch_layout().size
    sequences = settings.batch.batch_size * (settings.method.group_size or 1)
    if type(passes) is not int or passes < 1 or sequences % (passes * ranks):
        raise UserError(
            f"{_PASSES} is {passes!r} in {file}, which does not divide the {sequences} sequences "
            f'of --batch-size {settings.batch.batch_size} on {ranks} rank(s). Set it to "auto".'
        )
    return sequences // (passes * ranks)


def resolve_training(recipe: str | Path | None = None, **given: Any) -> TrainSettings:
    """Training settings from a recipe's name or file, overridden by settings given by name."""
    declared = TrainSettings.declared()
    values, sources = merge(recipe, given, declared)
    file = values.get("deepspeed", declared["deepspeed"].default)
    config = load_deepspeed_json(file)

    def adopt(key: str, name: str, value: Any) -> None:
        value = converted({name: value}, f"{file}, {key}", declared)[name]
        if name == "max_steps" and values.get("epochs"):
            raise UserError(
                f'{key} in {file} fixes the steps, and so does --epochs. Set it to "auto".'
            )
        chosen = values.get(name) not in (None, "auto") and sources[name] != _DEMO
        if chosen and values[name] != value:
            raise UserError(
                f"{flag(name)} is {values[name]} in {sources[name]}, but {key} in {file} makes it "
                f'{value}. Set {key} to "auto", or make the two agree.'
            )
        values[name], sources[name] = value, f"{file} ({key})"

    for entry in stated_settings(config):
        adopt(*entry)
    if (passes := stated(config, _PASSES)) is not None:
        adopt(_PASSES, "micro_batch_size", _sequences_per_pass(passes, values, file))
    settings = TrainSettings.from_flat(values)
    if settings.loop.resume and settings.run.output_dir is None:
        raise UserError("--resume needs --output-dir, the folder of the run to go on with.")
    return settings
