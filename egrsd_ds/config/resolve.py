"""The whole settings of a training run, from a recipe, flags and the DeepSpeed JSON."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from egrsd_ds.config.deepspeed_json import load_deepspeed_json, stated, stated_settings
from egrsd_ds.config.fields import flag, settings_of
from egrsd_ds.config.layers import FLAGS, converted, merge
from egrsd_ds.config.objects import is_in_memory
from egrsd_ds.config.prompts import PromptSettings, with_chats_decided
from egrsd_ds.config.recipes import Layer, recipe_layers
from egrsd_ds.config.saved_runs import (
    ADAPTER_SHAPE,
    base_named_in,
    for_model,
    is_from_demo,
    refuse_as_adapter,
    run_folder_of,
    trained_folder,
    training_config,
)
from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.config.training import FULL_LEARNING_RATE
from egrsd_ds.errors import UserError
from egrsd_ds.launch import launch_layout

logger = logging.getLogger(__name__)

_DEMO, _RUN = "recipe demo", "the adapter's run"
_FROM_RUN = {"model", "model_revision", "tokenizer", "stop_token", "quantize"} | {
    declared.name for declared in settings_of(PromptSettings)
}
_PASSES = "gradient_accumulation_steps"
_DEMO_FULL_RATE, _HIGH_FULL_RATE = 1e-4, 2e-5


def takes_demo(recipe: str | Path | None, given: Mapping[str, Any]) -> bool:
    """Whether nothing names a model but the demo's, outside a recipe: then its recipe applies."""
    layers = [*(recipe_layers(recipe) if recipe else []), (FLAGS, dict(given))]
    models = [values["model"] for _, values in layers if values.get("model")]
    if not models:
        return is_from_demo(_of_starting_adapter(layers).get("model", "demo"))
    if models == [given.get("model")] and trained_folder(models[0]):  # as with their adapter
        return is_from_demo(models[0])
    return recipe is None and models == ["demo"]


def training_layers(recipe: str | Path | None, given: Mapping[str, Any]) -> list[Layer]:
    """The demo's recipe where it applies, the starting adapter's run, `recipe`, then `given`."""
    own = [*(recipe_layers(recipe) if recipe else []), (FLAGS, dict(given))]
    demo = recipe_layers("demo") if takes_demo(recipe, given) else []
    return [*demo, (_RUN, _of_starting_adapter(own)), *own]


def _of_starting_adapter(layers: Sequence[Layer]) -> dict[str, Any]:
    """The model and the prompts that --adapter was trained with. Its shape is read from it later.

    With no adapter, they are the prompts of a --model that a run of full weights wrote. A run that
    is resumed has its own record of them, so the adapter may be gone by then.
    """
    chosen = {name: value for _, values in layers for name, value in values.items()}
    adapter, folder = chosen.get("adapter"), chosen.get("output_dir")
    if not isinstance(adapter, str | Path) or not adapter or is_in_memory(str(adapter)):
        adapter = None
    else:
        refuse_as_adapter(adapter)
    if (start := adapter or trained_folder(chosen.get("model"))) is None:
        return {}
    resume = converted({"resume": chosen.get("resume", False)}, FLAGS, TrainSettings.declared())
    saved = training_config(folder) if folder and resume["resume"] else None
    saved = saved or training_config(run_folder_of(start))
    if saved is not None:
        names = _FROM_RUN if adapter else _FROM_RUN - {"model", "model_revision"}
        if not adapter and is_in_memory(saved.get("tokenizer")):  # the model's folder has it
            names = names - {"tokenizer"}
        return {name: value for name, value in saved.items() if name in names}
    file = Path(start).expanduser() / "adapter_config.json"
    return base_named_in(file) if file.is_file() and not chosen.get("model") else {}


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


def _suit_full_weights(
    values: dict[str, Any], sources: Mapping[str, str], layers: Sequence[Layer]
) -> None:
    """Replace a learning rate that is only LoRA's default, and object to LoRA's own flags."""
    for name in ADAPTER_SHAPE:
        if sources.get(name) == FLAGS:
            raise UserError(f"{flag(name)} makes no sense here: --tuning full trains no adapter.")
    source, order = sources.get("learning_rate"), [source for source, _ in layers]
    if source in (None, _DEMO):
        values["learning_rate"] = _DEMO_FULL_RATE if source else FULL_LEARNING_RATE
    elif (
        source in order[: order.index(sources["tuning"])]
        and values["learning_rate"] > _HIGH_FULL_RATE
        and dict(layers)[source].get("tuning") != "full"
    ):
        logger.warning(
            "The learning rate of %g comes from %s, which trains an adapter. Full weights usually "
            "need a tenth of that or less; give --learning-rate.",
            *(values["learning_rate"], source),
        )


def resolve_training(recipe: str | Path | None = None, **given: Any) -> TrainSettings:
    """Training settings from a recipe's name or file, overridden by settings given by name."""
    declared = TrainSettings.declared()
    layers = training_layers(recipe, given)
    model = merge(layers, declared).values.get("model")
    layers = [(source, for_model(x, model) if source == _RUN else x) for source, x in layers]
    merged = merge(layers, declared)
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
    if values.get("tuning") == "full":
        _suit_full_weights(values, sources, layers)
    settings = TrainSettings.from_flat(values)
    resumed = settings.loop.resume and settings.run.folder and training_config(settings.run.folder)
    settings = TrainSettings.from_flat(with_chats_decided(values, resumed or None))
    if settings.loop.resume and settings.run.output_dir is None:
        raise UserError("--resume needs --output-dir, the folder of the run to go on with.")
    if settings.loop.accept_changes and not settings.loop.resume:
        raise UserError("--accept-changes needs --resume.")
    return settings
