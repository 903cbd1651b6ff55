"""The whole settings of an evaluation, from a training run, a recipe and flags."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from egrsd_ds.config.data import DataSettings
from egrsd_ds.config.documents import read_yaml
from egrsd_ds.config.episodes import EpisodeSettings
from egrsd_ds.config.evaluation import BenchmarkFileSettings, ProtocolSettings, TargetSettings
from egrsd_ds.config.fields import Section, settings_of
from egrsd_ds.config.layers import FLAGS, merge
from egrsd_ds.config.model import ModelSettings
from egrsd_ds.config.objects import is_in_memory
from egrsd_ds.config.prompts import PromptSettings, with_chats_decided
from egrsd_ds.config.recipes import Layer, recipe_layers
from egrsd_ds.config.reward import GradingSettings
from egrsd_ds.config.rollout import RolloutSettings
from egrsd_ds.config.run_folder import MODEL, SETTINGS
from egrsd_ds.config.saved_runs import (
    base_named_in,
    for_model,
    is_full,
    refuse_as_adapter,
    run_folder_of,
    trained_folder,
    training_config,
)
from egrsd_ds.config.settings import SectionGroup, TrainSettings
from egrsd_ds.config.training import RunSettings
from egrsd_ds.errors import UserError

logger = logging.getLogger(__name__)

# Given by name to an evaluation, these mean its own sampling. In a recipe they are training's.
ALIASES = {
    name: f"eval_{name}" for name in ("temperature", "top_p", "top_k", "thinking", "force_answer")
}


def _names(*sections: type[Section]) -> set[str]:
    return {declared.name for section in sections for declared in settings_of(section)}


_TRAININGS = {"adapter", "output_dir", "run_name", "parent_run_id", *ALIASES, *_names(DataSettings)}
# Not the seed, so that all runs are sampled alike; nor what only suited the training job.
_FROM_RUN = (
    _names(PromptSettings, GradingSettings, ProtocolSettings, EpisodeSettings)
    | {"model", "model_revision", "tokenizer", "stop_token", "dtype", "quantize", "experiment"}
) - {"thinking", "grade_workers", "unsafe_no_sandbox", "quick", "limit"}


@dataclass(frozen=True, kw_only=True)
class EvalSettings(SectionGroup):
    """Everything that `evaluate` needs. `resolve_evaluation` makes one from a recipe and flags.

    `model.model` is always the untrained model, and `model.adapter` may be a run's full weights.
    """

    model: ModelSettings = field(default_factory=ModelSettings)
    target: TargetSettings = field(default_factory=TargetSettings)
    protocol: ProtocolSettings = field(default_factory=ProtocolSettings)
    files: BenchmarkFileSettings = field(default_factory=BenchmarkFileSettings)
    run: RunSettings = field(default_factory=RunSettings)
    rollout: RolloutSettings = field(default_factory=RolloutSettings)
    prompts: PromptSettings = field(default_factory=PromptSettings)
    grading: GradingSettings = field(default_factory=GradingSettings)
    episodes: EpisodeSettings = field(default_factory=EpisodeSettings)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.target.run and self.model.adapter:
            raise UserError("Give --run or --adapter, not both. --checkpoints chooses in a run.")
        if self.target.checkpoints and not self.target.run:
            raise UserError("--checkpoints needs --run, the folder that holds them.")
        prompts = replace(self.prompts, thinking=self.protocol.eval_thinking)
        object.__setattr__(self, "prompts", prompts.for_grader(self.grading.grader))

    @property
    def has_full_weights(self) -> bool:
        """Whether what was trained is a whole model, which runs without its base."""
        if self.target.run:
            return is_full(training_config(self.target.run))
        return trained_folder(self.model.adapter) is not None

    def to_yaml(self) -> str:
        """The text of `config.yaml`. Its first line makes `adapter` and the columns count."""
        filled = replace(self, protocol=self.protocol.filled())
        return "command: eval\n" + SectionGroup.to_yaml(filled)


def resolve_evaluation(recipe: str | None = None, **given: Any) -> EvalSettings:
    """Evaluation settings. The adapter's run gives way to the recipe, and that to `given`."""
    declared = EvalSettings.declared()
    flags = {ALIASES.get(name, name): value for name, value in given.items()}
    if flags.get("adapter") or flags.get("run"):  # replaces whatever a saved evaluation named
        flags = {"adapter": None, "run": None, "checkpoints": ()} | flags
    layers = [*_recipe_layers(recipe), (FLAGS, flags)]
    layers.append((FLAGS, _as_trained(layers, recipe)))
    chosen = merge(layers, declared).values
    trained = "run" if trained_folder(chosen.get("adapter")) else "adapter"
    inherited = for_model(_inherited(chosen), chosen.get("model"), trained)
    model = chosen.get("model") or inherited.get("model")
    if model is None:
        logger.info("Recipe: demo (the built-in model, since no other was given with --model).")
    demo = _recipe_layers("demo" if model in (None, "demo") else None)
    values = merge([*demo, ("the adapter's run", inherited), *layers], declared).values
    values["prompt_date"] = values.get("prompt_date") or inherited.get("prompt_date")
    if flags.get("benchmark_dir") and "benchmark" not in flags:
        values["benchmark"] = [name for name in values.get("benchmark", ()) if name != "demo-test"]
    return EvalSettings.from_flat(with_chats_decided(values, _started(values.get("output_dir"))))


def _as_trained(layers: Sequence[Layer], recipe: str | None) -> dict[str, Any]:
    """What makes a run's full weights, given as the model, the trained weights of their base.

    They are themselves the base beside an adapter or a run, and in the saved settings of a job.
    """
    merged, flags = merge(layers, EvalSettings.declared()), layers[-1][1]
    values = merged.values
    model = values.get("model")
    if model and not is_in_memory(model) and is_full(training_config(model)):
        own = Path(model, MODEL)
        raise UserError(f"--model {model} is a run. Use --model {own}. Or use --run {model}.")
    if (folder := trained_folder(model)) is None:
        return {}
    if values.get("run") or flags.get("adapter"):
        return {}
    if values.get("adapter") and not trained_folder(values["adapter"]):
        return {}
    recipes = dict(recipe_layers(str(recipe))) if recipe else {}
    if "adapter" in recipes.get(merged.sources["model"], ()):  # saved settings name every key
        return {}
    saved = training_config(folder.parent) or {}
    return {"adapter": str(folder)} | {name: saved[name] for name in ("model", "model_revision")}


def _started(output_dir: str | None) -> dict[str, Any] | None:
    """The settings of an evaluation that was begun in this folder, if there is one."""
    folder = Path(output_dir).expanduser() if output_dir else None
    for file in [folder / SETTINGS, *sorted(folder.glob(f"*/{SETTINGS}"))] if folder else ():
        if file.is_file() and file.read_bytes().startswith(b"command: eval\n"):
            return read_yaml(file)
    return None


def _recipe_layers(recipe: str | None) -> list[Layer]:
    layers = recipe_layers(str(recipe)) if recipe else []
    return [(source, _of_recipe(source, values)) for source, values in layers]


def _of_recipe(source: str, values: Mapping[str, Any]) -> dict[str, Any]:
    """What a recipe says about evaluation."""
    values = dict(values)
    ignored = TrainSettings.declared().keys() - EvalSettings.declared().keys()
    if values.pop("command", None) == "eval":
        values = {ALIASES[name]: values.pop(name) for name in ALIASES if name in values} | values
    else:
        ignored |= _TRAININGS
        if values.get("adapter"):
            logger.warning(
                "%s: `adapter` is where training starts, and is not evaluated. Pass --adapter, "
                "or add the line `command: eval`.",
                source,
            )
    return {name: value for name, value in values.items() if name not in ignored}


def _inherited(chosen: Mapping[str, Any]) -> dict[str, Any]:
    """What the run or the adapter says about how it is to be evaluated."""
    run, adapter = chosen.get("run"), chosen.get("adapter")
    if not run and (not adapter or is_in_memory(adapter)):
        return {}
    saved = training_config(run or run_folder_of(str(adapter)))
    if saved is not None:
        return {name: value for name, value in saved.items() if name in _FROM_RUN}
    if run:
        raise UserError(
            f"--run {run} has no config.yaml of `egrsd train`. Give a training run's "
            "--output-dir, or one adapter as --adapter."
        )
    refuse_as_adapter(str(adapter))
    file = Path(str(adapter)).expanduser() / "adapter_config.json"
    if not file.is_file():
        is_run = training_config(file.parent) is not None
        hint = f" That is a run: use --adapter {file.parent / 'adapter'}. Or use --run {adapter}."
        raise UserError(f"--adapter: there is no {file}.{hint if is_run else ''}")
    if chosen.get("model"):
        return {}
    if not (base := base_named_in(file)):
        raise UserError(f"{file} names no base model. Give it with --model.")
    return base
