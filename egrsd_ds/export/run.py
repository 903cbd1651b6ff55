"""`export`: checks what can be checked, then merges and writes. torch is imported late."""

import logging
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from safetensors import SafetensorError

from egrsd_ds.config.documents import read_json
from egrsd_ds.config.eval_settings import resolve_evaluation
from egrsd_ds.config.export import ExportSettings
from egrsd_ds.config.run_folder import checkpoint_folders
from egrsd_ds.config.saved_runs import training_config
from egrsd_ds.errors import RunError, UserError
from egrsd_ds.jobs.failures import explaining_failures
from egrsd_ds.models.architecture import auto_class, text_config
from egrsd_ds.models.base_extras import copy_unloaded_weights
from egrsd_ds.models.base_files import keep_base_files
from egrsd_ds.models.checkpoint_state import STATE
from egrsd_ds.models.held_adapter import HeldAdapter
from egrsd_ds.models.source import ModelSource, open_source
from egrsd_ds.tracking.files import sync_file, sync_folder, write_atomic

if TYPE_CHECKING:
    from egrsd_ds.export.merge import Rounding

logger = logging.getLogger(__name__)

TOLERATED_ERROR = 0.1  # of the update's norm
_OF_THE_BASE = (
    *("adapter", "model", "model_revision", "tokenizer", "chat_template"),
    *("stop_token", "trust_remote_code"),
)


def export(settings: ExportSettings) -> "Rounding":
    """Write the merged model to `settings.output_dir`, whole or not at all."""
    if not settings.adapter or not settings.output_dir:
        raise UserError("Give --adapter, the folder to merge, and --output-dir, a new folder.")
    with HeldAdapter(settings.adapter) as adapter:
        return _export(settings, adapter, settings.output_dir)


def _export(settings: ExportSettings, adapter: HeldAdapter, output_dir: str) -> "Rounding":
    # The base model and its template are found as an evaluation of this adapter finds them.
    given = {name: value for name in _OF_THE_BASE if (value := getattr(settings, name))}
    base, run = resolve_evaluation(**given), adapter.folder.parent
    memory_remedy = "The export needs main memory for the merged model. Serve the adapter instead."
    with _new_folder(output_dir) as folder, explaining_failures(memory_remedy):
        source = open_source(base.model, base.prompts.chat_template)

        import torch

        from egrsd_ds.export.card import model_card
        from egrsd_ds.export.merge import merge
        from egrsd_ds.models.loading import fingerprint, load_policy

        stored = str(
            source.config.dtype or text_config(source.config).dtype or "float32"
        ).removeprefix("torch.")
        dtype = stored if settings.dtype == "auto" else settings.dtype
        lossless = replace(base.model, dtype="bfloat16" if stored == "bfloat16" else "float32")
        logger.info("Merging %s into %s, in %s.", settings.adapter, base.model.model, dtype)
        policy = load_policy(source, lossless, torch.device("cpu"), towers=True)
        if _trained_on(run) not in (None, fingerprint(policy)):
            _object_to_other_weights(base.model.model, chosen=settings.model is not None)
        rounding = merge(policy, adapter, getattr(torch, dtype))
        _save(policy.model, source, folder, dtype)
        loader = auto_class(source.config, base.model.model).__name__
        revision, trained = base.model.model_revision, training_config(run) or {}
        card = model_card(
            source.location,
            revision,
            adapter.config(),
            adapter.step,
            trained,
            dtype,
            rounding,
            loader,
        )
        write_atomic(folder / "README.md", card)
    _report(rounding, dtype)
    return rounding


def _trained_on(run: Path) -> str | None:
    """The fingerprint of the base weights, where the adapter's run has kept a checkpoint."""
    states = [folder / STATE for folder in checkpoint_folders(run).values()]
    for state in states if training_config(run) else []:
        try:
            return read_json(state).get("model")
        except UserError:
            continue  # a damaged checkpoint is no reason to refuse a whole adapter
    return None


def _object_to_other_weights(model: str, *, chosen: bool) -> None:
    message = f"The weights of {model} are not those that the adapter was trained on."
    if not chosen:
        raise UserError(f"{message} Name the base with --model, and --model-revision if need be.")
    logger.warning("%s", message)


def _save(model: Any, source: ModelSource, folder: Path, dtype: str) -> None:
    from transformers import GenerationConfig

    # transformers refuses to save some generation settings that it loads, so they go separately.
    generation, model.generation_config = model.generation_config, GenerationConfig()
    model.save_pretrained(folder, max_shard_size="5GB")
    keep_base_files(source, folder, dtype, generation)
    copy_unloaded_weights(source, model, folder)


def _report(rounding: "Rounding", dtype: str) -> None:
    figures = (
        f"{dtype} rounds away {rounding.lost:.1%} of the adapter's update, and the stored change "
        f"is {rounding.error:.1%} off it."
    )
    if rounding.size == 0:
        logger.warning("The adapter's update is zero, so this is the base model.")
    elif rounding.error <= TOLERATED_ERROR:
        logger.info("%s", figures)
    else:
        wider = "" if dtype == "float32" else ", or export and load it with --dtype float32"
        logger.warning(
            "%s The merged model may not behave as the adapter does. Serve the adapter unmerged "
            "(PEFT, or vLLM with --enable-lora)%s.",
            figures,
            wider,
        )


@contextmanager
def _new_folder(name: str) -> Iterator[Path]:
    """A hidden folder that takes the place of `name` once the block has filled it."""
    target = Path(os.path.realpath(Path(name).expanduser()))
    partial = target.with_name(f".{uuid.uuid4().hex[:8]}.partial") if target.name else target
    try:
        if target.exists() and (not target.is_dir() or any(target.iterdir())):
            raise UserError(f"{name} exists, and is never overwritten. Give a new --output-dir.")
        if target == Path.cwd() or target.is_mount():
            raise UserError(f"{name} cannot be replaced in one step. Give a folder inside it.")
        partial.mkdir(parents=True)
    except OSError as error:
        raise UserError(f"Cannot write {name}: {error.strerror}.") from error
    try:
        yield partial
        for file in filter(Path.is_file, partial.rglob("*")):
            file.chmod(partial.stat().st_mode & 0o666)  # safetensors makes its files private
            sync_file(file)
        sync_folder(partial)
        partial.rename(target)  # fails if something has been put there meanwhile
        sync_folder(target.parent)
    except (OSError, SafetensorError) as error:
        raise RunError(f"Cannot write {name}, so nothing was exported: {error}") from error
    finally:
        shutil.rmtree(partial, ignore_errors=True)
