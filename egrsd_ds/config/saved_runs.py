"""What a training run's folder, or a bare adapter, says about the adapter's model and prompts."""

import logging
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from egrsd_ds.config.documents import read_json, read_yaml
from egrsd_ds.config.layers import converted
from egrsd_ds.config.run_folder import SETTINGS
from egrsd_ds.config.settings import TrainSettings

logger = logging.getLogger(__name__)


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
    """Where an adapter's training run is, if it has one."""
    return Path(os.path.realpath(Path(adapter).expanduser())).parent


def base_named_in(file: Path) -> dict[str, Any]:
    """The model and its revision as settings, from an `adapter_config.json` that names them."""
    config = read_json(file)
    model = config.get("base_model_name_or_path")
    if not model or not isinstance(model, str):
        return {}
    model = "demo" if model.endswith("egrsd_ds/demo/model") else model
    return {"model": model, "model_revision": config.get("revision")}


def for_model(inherited: Mapping[str, Any], model: str | None) -> dict[str, Any]:
    """An adapter's settings for use with `model`. If that is another, the user is warned."""
    trained_on = inherited.get("model")
    if not model or not trained_on or os.path.realpath(model) == os.path.realpath(trained_on):
        return dict(inherited)
    logger.warning("The adapter was trained on %s, not on %s.", trained_on, model)
    return {name: value for name, value in inherited.items() if name != "model_revision"}
