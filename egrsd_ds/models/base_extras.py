"""The parts of a checkpoint that transformers does not write when it saves the model."""

import json
import re
import shutil
from collections.abc import Container
from pathlib import Path
from typing import Any

from safetensors import safe_open

from egrsd_ds.config.documents import read_json
from egrsd_ds.config.objects import is_in_memory
from egrsd_ds.internals.transformers import ignored_weight_patterns
from egrsd_ds.models.architecture import PROCESSOR_FILES
from egrsd_ds.models.source import ModelSource
from egrsd_ds.tracking.files import to_json

WEIGHTS, INDEX = "model.safetensors", "model.safetensors.index.json"
_EXTRA = "model-unloaded.safetensors"


def copy_processor(source: ModelSource, folder: Path) -> None:
    """As files, since building a processor can need packages that training does not."""
    for name in PROCESSOR_FILES:
        copy_with_code(source, name, folder)


def copy_with_code(source: ModelSource, name: str, folder: Path) -> None:
    """One of the base's files, if it has it, and the Python modules that the file names."""
    if (path := base_file(source, name)) is None:
        return
    (folder / name).parent.mkdir(exist_ok=True)
    shutil.copyfile(path, folder / name)
    classes = json.loads(path.read_bytes()).get("auto_map") if name.endswith("config.json") else ""
    for module in re.findall(r"[\"'](\w+)\.\w+[\"']", str(classes)):
        if found := base_file(source, f"{module}.py"):
            shutil.copyfile(found, folder / f"{module}.py")


def unloaded_weights(source: ModelSource, model: Any, written: Container[str]) -> dict[str, Any]:
    """Those that the model's class passes over, such as a head for speculative decoding."""
    patterns, extra = ignored_weight_patterns(model), {}
    for name, shard in stored_files(source).items():
        # Older checkpoints also hold buffers, which nothing reads any more.
        is_weight = not re.search(r"\.(inv_freq|position_ids|masked_bias|attn\.bias)$", name)
        if is_weight and name not in written and any(re.search(p, name) for p in patterns):
            with safe_open(base_file(source, shard), "pt") as file:
                extra[name] = file.get_tensor(name)
    return extra


def copy_unloaded_weights(source: ModelSource, model: Any, folder: Path) -> None:
    """Add the `unloaded_weights` to a folder into which transformers has saved the model."""
    from safetensors.torch import save_file

    written = _weight_map(folder / INDEX, folder / WEIGHTS)
    extra = unloaded_weights(source, model, written)
    if not extra:
        return
    save_file(extra, folder / _EXTRA, metadata={"format": "pt"})
    if (folder / WEIGHTS).exists():  # under that name, it would be read in place of the index
        (folder / WEIGHTS).rename(folder / "model-00001-of-00001.safetensors")
        written = dict.fromkeys(written, "model-00001-of-00001.safetensors")
    size = sum(path.stat().st_size for path in folder.glob("*.safetensors"))
    index = {"metadata": {"total_size": size}, "weight_map": written | dict.fromkeys(extra, _EXTRA)}
    (folder / INDEX).write_text(to_json(index), encoding="utf-8")


def stored_files(source: ModelSource) -> dict[str, str]:
    """The name of the safetensors file that holds each of the model's tensors."""
    return _weight_map(base_file(source, INDEX), base_file(source, WEIGHTS))


def _weight_map(index: Path | None, single: Path | None) -> dict[str, str]:
    """The file that holds each tensor."""
    if single is not None and single.exists():
        with safe_open(single, "pt") as file:
            return dict.fromkeys(file.keys(), WEIGHTS)
    return read_json(index)["weight_map"] if index is not None and index.exists() else {}


def base_file(source: ModelSource, name: str) -> Path | None:
    """Where one of the base model's files is on this machine, if it has one of that name."""
    from transformers.utils import cached_file

    if is_in_memory(source.location):
        return None
    path = cached_file(
        source.location,
        name,
        revision=source.options["revision"],
        _raise_exceptions_for_missing_entries=False,
        _raise_exceptions_for_connection_errors=False,
    )
    return Path(path) if path else None
