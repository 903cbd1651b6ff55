"""An adapter on disk, in PEFT's own format."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from egrsd_ds.config.documents import read_json
from egrsd_ds.config.objects import object_in
from egrsd_ds.config.run_folder import ADAPTER
from egrsd_ds.errors import UserError

if TYPE_CHECKING:
    from torch import Tensor

CONFIG, WEIGHTS = "adapter_config.json", "adapter_model.safetensors"
TEACHER_WEIGHTS = "teacher.safetensors"  # in a checkpoint whose teacher moves

# Each of these changes more than the two low-rank matrices that the trainer handles.
_UNSUPPORTED = (
    "use_dora",
    "modules_to_save",
    "lora_bias",
    "trainable_token_indices",
    "target_parameters",
    "layer_replication",
    "alora_invocation_tokens",
)


def read_adapter_config(folder: str | Path) -> dict[str, Any]:
    """The checked configuration of a plain LoRA adapter. It needs no torch."""
    if (given := object_in(folder, "model")) is not None:
        return dict(given.start.config())
    folder = Path(folder).expanduser()
    for name in (CONFIG, WEIGHTS):
        if not (folder / name).is_file():
            inner = folder / ADAPTER
            hint = f" Did you mean {inner}?" if (inner / CONFIG).is_file() else ""
            raise UserError(f"--adapter: there is no {folder / name}.{hint}")
    config = read_json(folder / CONFIG)
    check_plain_lora(config, f"The adapter in {folder}")
    return config


def check_plain_lora(config: Mapping[str, Any], subject: str) -> None:
    """Refuse a PEFT configuration with more in it than pairs of low-rank matrices."""
    extras = [name for name in _UNSUPPORTED if config.get(name)]
    if config.get("bias", "none") != "none":
        extras.append("bias")
    if str(config.get("init_lora_weights")).startswith(("pissa", "olora", "corda", "loftq")):
        extras.append("an initialisation that alters the base model")
    if config.get("peft_type") != "LORA" or extras:
        feature = ", ".join(extras) or config.get("peft_type")
        raise UserError(f"{subject} uses {feature}; only plain LoRA is supported.")


def largest_rank(config: Mapping[str, Any]) -> int:
    """Over the layers of an adapter, from its `adapter_config.json`."""
    return max([config["r"], *(config.get("rank_pattern") or {}).values()])


def read_adapter_weights(folder: str | Path) -> dict[str, "Tensor"]:
    """An adapter's tensors by name."""
    if (given := object_in(folder, "model")) is not None:
        return dict(given.start.tensors())

    from safetensors import SafetensorError
    from safetensors.torch import load_file

    path = Path(folder).expanduser() / WEIGHTS
    try:
        return load_file(path)
    except SafetensorError as error:
        raise UserError(f"{path} is damaged: {error}") from error


def adapter_step(folder: str | Path) -> int | None:
    """The training step at which this trainer wrote the adapter, if it did."""
    return stored_step(Path(folder).expanduser() / WEIGHTS)


def stored_step(path: Path) -> int | None:
    """The step in the metadata of a file of weights."""
    from safetensors import SafetensorError, safe_open

    try:
        with safe_open(path, "numpy") as file:
            step = (file.metadata() or {}).get("step")
    except SafetensorError as error:
        raise UserError(f"{path} is damaged: {error}") from error
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error}") from error
    return int(step) if step else None


def adapter_files(
    config: Mapping[str, Any], weights: Mapping[str, "Tensor"], step: int
) -> dict[str, bytes]:
    """The content of an adapter's folder, by file name."""
    from safetensors.torch import save

    return {
        CONFIG: json.dumps(config, indent=2, sort_keys=True).encode(),
        WEIGHTS: save(dict(weights), metadata={"step": str(step)}),
    }
