"""`export`: checks what can be checked, then merges and writes. torch is imported late.

The small files are copied so that the export loads wherever its base does. Written anew, they would
be in a layout that transformers 4 misreads. `make test-long` loads a merged SmolLM2 with 4.57.6.

After a run of full weights in bfloat16, another dtype is made from the optimizer's float32 weights,
while that step's checkpoint exists.
"""

import logging
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from safetensors import SafetensorError

from egrsd_ds.config.documents import read_json
from egrsd_ds.config.eval_settings import resolve_evaluation
from egrsd_ds.config.export import ExportSettings
from egrsd_ds.config.run_folder import checkpoint_folders
from egrsd_ds.config.saved_runs import (
    is_full,
    refuse_as_adapter,
    result_of,
    trained_folder,
    training_config,
)
from egrsd_ds.errors import RunError, UserError
from egrsd_ds.jobs.failures import explaining_failures
from egrsd_ds.models.architecture import auto_class, text_config
from egrsd_ds.models.base_extras import copy_unloaded_weights
from egrsd_ds.models.base_files import keep_base_files
from egrsd_ds.models.checkpoint_state import STATE
from egrsd_ds.models.held_adapter import HeldAdapter
from egrsd_ds.models.source import ModelSource, locate, open_source
from egrsd_ds.models.trained_model import TrainedModel
from egrsd_ds.tracking.files import sync_file, sync_folder, write_atomic

if TYPE_CHECKING:
    from egrsd_ds.export.merge import Rounding

logger = logging.getLogger(__name__)

TOLERATED_ERROR = 0.1  # of the update's norm
_WIDENED = "The adapter was added to the base's 4-bit weights, widened to floats."
_OF_THE_BASE = (
    *("adapter", "model", "model_revision", "tokenizer", "chat_template"),
    *("stop_token", "trust_remote_code"),
)


def export(settings: ExportSettings) -> "Rounding | None":
    """Write the model to `settings.output_dir`, whole or not at all.

    The result is None for full weights whose update could not be measured.
    """
    named = settings.adapter or settings.model
    if not named or not settings.output_dir:
        raise UserError(
            "Give --adapter, the folder to merge, and --output-dir, a new folder. For full "
            "weights, give --model in place of --adapter."
        )
    if folder := trained_folder(named):
        return _export_trained(settings, TrainedModel.open(folder))
    if not settings.adapter:
        hint = f" Use --model {result_of(Path(named))}." * is_full(training_config(named))
        raise UserError(
            f"--model {named} is not the model/ or a checkpoint of a run with --tuning full."
            + (hint or " Give --adapter, the folder to merge into it.")
        )
    refuse_as_adapter(settings.adapter)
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

        stored = _stored_dtype(source)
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
        precision = (
            f"The sum was made in float32 and stored in {dtype}. That rounded away "
            f"{rounding.lost:.1%} of the adapter's update, and the stored change is "
            f"{rounding.error:.1%} off the update."
        )
        if source.four_bit:
            logger.info("%s", _WIDENED)
            precision = f"{_WIDENED} {precision}"
        card = model_card(
            *(source.location, revision, adapter.config(), adapter.step, trained),
            *(dtype, precision, loader),
        )
        write_atomic(folder / "README.md", card)
    _report(rounding, dtype)
    return rounding


def _export_trained(settings: ExportSettings, trained: TrainedModel) -> "Rounding | None":
    """Its folder has the run's tokenizer, template and end tokens, so only flags change them."""
    given = {name: value for name in _OF_THE_BASE if (value := getattr(settings, name))}
    base = resolve_evaluation(**given).model
    own = replace(trained.settings(base), tokenizer=settings.tokenizer)
    memory_remedy = f"The export needs main memory for two models. Serve {trained.folder} instead."
    with _new_folder(settings.output_dir) as folder, explaining_failures(memory_remedy):
        trained.check()

        import torch

        from egrsd_ds.export.card import model_card
        from egrsd_ds.export.whole import convert_trained
        from egrsd_ds.models.loading import load_policy

        with trained.reading():
            source = open_source(own, settings.chat_template)
            stored = _stored_dtype(source)
            dtype = stored if settings.dtype == "auto" else settings.dtype
            logger.info("Exporting %s, in %s.", trained.folder, dtype)
            policy = load_policy(
                source, replace(own, dtype=stored), torch.device("cpu"), towers=True
            )
            done = convert_trained(policy, trained, replace(base, tokenizer=own.model), dtype)
            _save(policy.model, source, folder, dtype)
        location = os.path.abspath(base.model)  # so that the card takes it for no hub id
        with suppress(UserError):
            location = locate(base.model)
        run = training_config(trained.folder.parent) or {}
        card = model_card(
            *(location, base.model_revision, None, trained.step, run),
            *(dtype, done.description, auto_class(source.config, own.model).__name__),
        )
        write_atomic(folder / "README.md", card)
    is_narrower = dtype not in (stored, "float32")
    if is_narrower and (done.rounding is None or done.rounding.error > TOLERATED_ERROR):
        logger.warning(
            "%s The export may not behave as the trained model does; --dtype %s would.",
            *(done.description, stored),
        )
    else:
        logger.info("%s", done.description)
    return done.rounding


def _stored_dtype(source: ModelSource) -> str:
    dtype = source.config.dtype or text_config(source.config).dtype or "float32"
    return str(dtype).removeprefix("torch.")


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
