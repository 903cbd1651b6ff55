"""What a training run's folder, or a bare adapter, says about the model and its prompts."""

import logging
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from egrsd_ds.config.documents import read_json, read_yaml
from egrsd_ds.config.layers import converted
from egrsd_ds.config.run_folder import ADAPTER, MODEL, SETTINGS
from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.errors import UserError

logger = logging.getLogger(__name__)

ADAPTER_SHAPE = ("lora_rank", "lora_alpha", "lora_targets")  # idle in a run of full weights


def training_config(folder: str | Path) -> dict[str, Any] | None:
    """The settings that a training run saved, or None if `folder` is not one."""
    file = Path(folder).expanduser() / SETTINGS
    if not file.is_file() or b"\nstudent_template:" not in file.read_bytes():
        return None  # another trainer's config.yaml need not even be plain YAML
    saved, declared = read_yaml(file), TrainSettings.declared()
    if "max_steps" not in saved:
        return None
    return converted({k: v for k, v in saved.items() if k in declared}, str(file), declared)


def run_folder_of(adapter: str | Path) -> Path:
    """Where the training run of an adapter or of full weights is, if they have one."""
    return (trained_folder(adapter) or Path(os.path.realpath(Path(adapter).expanduser()))).parent


def is_full(saved: Mapping[str, Any] | None) -> bool:
    """Whether these are the settings of a run that trains full weights."""
    return saved is not None and saved.get("tuning") == "full"


def result_of(run: Path) -> Path:
    """Where a run writes its finished weights."""
    return run / (MODEL if is_full(training_config(run)) else ADAPTER)


def trained_folder(name: object) -> Path | None:
    """The place in its run, if `name` is the `model/` or a checkpoint of a run of full weights.

    The folder may have been pruned. One that was copied elsewhere is a model like any other.
    """
    if not isinstance(name, str | Path) or not name:
        return None
    given = Path(os.path.expanduser(name))
    for path in Path(os.path.realpath(given)), Path(os.path.realpath(given.parent), given.name):
        is_named = re.fullmatch(rf"{MODEL}|checkpoint-\d+", path.name)
        if is_named and is_full(training_config(path.parent)):
            return path
    return None


def is_from_demo(model: object) -> bool:
    """Whether it is the demo model, or was made of that by runs of full weights."""
    seen = set()
    while (folder := trained_folder(model)) and folder not in seen:
        seen.add(folder)
        model = (training_config(folder.parent) or {}).get("model")
    return model == "demo"


def refuse_as_adapter(adapter: str | Path) -> None:
    """Say what to do with full weights, or their run, that were given in an adapter's place."""
    folder = Path(adapter).expanduser()
    if (folder / "adapter_config.json").is_file():
        return
    if is_full(training_config(folder)):
        raise UserError(
            f"--adapter {adapter} is a run of full weights, which has no adapter. Use --model "
            f"{folder / MODEL}."
        )
    if trained_folder(folder) or (folder / "config.json").is_file():
        raise UserError(
            f"--adapter {adapter} is a whole model, not an adapter. Give it as --model."
        )


def base_named_in(file: Path) -> dict[str, Any]:
    """The model and its revision as settings, from an `adapter_config.json` that names them."""
    config = read_json(file)
    model = config.get("base_model_name_or_path")
    if not model or not isinstance(model, str):
        return {}
    model = "demo" if model.endswith("egrsd_ds/demo/model") else model
    return {"model": model, "model_revision": config.get("revision")}


def for_model(
    inherited: Mapping[str, Any], model: str | None, trained: str = "adapter"
) -> dict[str, Any]:
    """An adapter's settings for use with `model`. If that is another, the user is warned."""
    trained_on = inherited.get("model")
    if not model or not trained_on or os.path.realpath(model) == os.path.realpath(trained_on):
        return dict(inherited)
    logger.warning("The %s was trained on %s, not on %s.", trained, trained_on, model)
    return {name: value for name, value in inherited.items() if name != "model_revision"}
