"""The whole settings of a training run, from a recipe, flags and the DeepSpeed JSON."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from egrsd_ds.config.deepspeed_json import load_deepspeed_json, stated, stated_settings
from egrsd_ds.config.fields import flag
from egrsd_ds.config.layers import FLAGS, converted, merge
from egrsd_ds.config.recipes import Layer, recipe_layers
from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.errors import UserError
from egrsd_ds.launch import launch_layout

_DEMO = "recipe demo"
_PASSES = "gradient_accumulation_steps"


def takes_demo(recipe: str | Path | None, given: Mapping[str, Any]) -> bool:
    """Whether nothing names a model, or the flags name the demo's: then its recipe applies."""
    layers = [*(recipe_layers(recipe) if recipe else []), (FLAGS, given)]
    models = [values["model"] for _, values in layers if values.get("model")]
    return not models or (recipe is None and models == ["demo"])


def training_layers(recipe: str | Path | None, given: Mapping[str, Any]) -> list[Layer]:
    """The demo's recipe where it applies, then `recipe`, then the settings given by name."""
    return [
        *(recipe_layers("demo") if takes_demo(recipe, given) else []),
        *(recipe_layers(recipe) if recipe else []),
        (FLAGS, dict(given)),
    ]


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
    merged = merge(training_layers(recipe, given), declared)
    values, sources = merged.values, merged.sources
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
