"""Which models one command evaluates: a base model, trained weights, or a run's checkpoints.

Full weights are loaded one model at a time, from a folder that every rank must see, and are checked
against the run's checksums. `--run` leaves out a checkpoint that the trainer prunes before its
turn. A folder that was copied out of its run is a model like any other. Beside an adapter, or in a
job's saved `config.yaml`, `R/model` is the untrained model of that job.
"""

import hashlib
import logging
import os
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from egrsd_ds.config.eval_settings import EvalSettings
from egrsd_ds.config.objects import is_in_memory, object_in
from egrsd_ds.config.run_folder import ADAPTER, MODEL, checkpoint_folders
from egrsd_ds.config.saved_runs import run_folder_of, trained_folder, training_config
from egrsd_ds.errors import UserError
from egrsd_ds.evaluation.summary_file import Subject
from egrsd_ds.evaluation.training_rows import recorded_contents, recorded_rows
from egrsd_ds.models.adapter_files import WEIGHTS, adapter_step
from egrsd_ds.models.held_adapter import HeldAdapter
from egrsd_ds.models.source import locate
from egrsd_ds.models.trained_model import TrainedModel, model_step
from egrsd_ds.tracking.outbox import run_id_of

logger = logging.getLogger(__name__)

_PROBES, _PROBE_BYTES = 64, 4096


def find_subjects(
    settings: EvalSettings,
    hold: Callable[[HeldAdapter], object] | None = None,
    models: dict[str, TrainedModel] | None = None,
) -> dict[str, Subject]:
    """By the subfolder for their results, which is "" for a single model or adapter.

    `hold` is given each adapter's open file, and must close it. `models` is filled with the full
    weights, by their subjects' names for them.
    """
    models = {} if models is None else models
    target, adapter = settings.target, settings.model.adapter
    base = Subject(
        model=str(settings.model.model),
        model_revision=settings.model.model_revision,
        quantize=settings.model.quantization,
    )
    if not target.run and not adapter:
        return {"": base}
    if is_in_memory(adapter):
        object_in(adapter, "model")
        given = replace(base, adapter=str(adapter), adapter_sha256=str(adapter).split()[-1][:-1])
        return {"base": replace(base, step=0), "adapter": given} if target.base else {"": given}
    run = Path(target.run).expanduser().resolve() if target.run else run_folder_of(str(adapter))
    saved = training_config(run)
    if saved is not None:
        base = replace(base, training_run=str(run), training_run_id=run_id_of(run))
    full = settings.has_full_weights
    if adapter:
        folder = trained_folder(adapter) or Path(os.path.expanduser(adapter)).resolve()
        folders = {(MODEL if full else ADAPTER) if target.base else "": folder}
    else:
        folders = _checkpoints(run, target.checkpoints, full=full)
    subjects = {"base": replace(base, step=0)} if target.includes_base else {}
    for name, folder in folders.items():
        try:
            if full:
                subject = _with_model(base, folder, models)
            else:
                subject = _with_adapter(base, folder, hold)
        except UserError:
            if adapter or target.checkpoints or folder.exists():
                raise
            logger.info("Left out: %s, which its run has just pruned.", folder)
            continue
        stated = {k: v for k, v in (saved or {}).items() if v is not None}
        subject = replace(subject, training_settings=stated)
        subjects[name] = replace(
            subject,
            training_rows=recorded_rows(subject, [run]),
            training_contents=recorded_contents(subject, [run]),
        )
    return subjects or find_subjects(settings, hold, models)  # later ones have taken their place


def _with_adapter(
    base: Subject, folder: Path, hold: Callable[[HeldAdapter], object] | None
) -> Subject:
    opened = HeldAdapter(folder)
    with ExitStack() as closing:
        (hold or closing.enter_context)(opened)
    return replace(base, adapter=str(opened.folder), adapter_sha256=opened.sha256, step=opened.step)


def _with_model(base: Subject, folder: Path, models: dict[str, TrainedModel]) -> Subject:
    opened = models[str(folder)] = TrainedModel.open(folder)
    weights = opened.sha256
    return replace(base, trained_model=str(folder), trained_model_sha256=weights, step=opened.step)


def _checkpoints(run: Path, steps: tuple[int, ...], *, full: bool) -> dict[str, Path]:
    found = checkpoint_folders(run)
    if full and (last := model_step(run / MODEL)):
        found.setdefault(last, run / MODEL)
    if (run / ADAPTER / WEIGHTS).is_file() and (last := adapter_step(run / ADAPTER)):
        found.setdefault(last, run / ADAPTER)
    if not found and set(steps) != {0}:
        raise UserError(f"--run {run} has no checkpoint yet.")
    for step in set(steps) - {0, *found}:
        there = ", ".join(map(str, sorted(found)))
        raise UserError(f"{run} has no checkpoint of step {step}. Its steps are {there}.")
    return {f"checkpoint-{s}": found[s] for s in sorted(found) if not steps or s in steps}


def model_identity(model: str) -> str:
    """A hub id, or for a folder a digest of probes into its weights, which are too large to read.

    So a folder may move, but other weights under the same name are noticed.
    """
    folder = Path(locate(model))
    if not folder.is_dir():
        return str(model)
    digest = hashlib.sha256()
    for path in sorted([*folder.glob("*.safetensors"), *folder.glob("pytorch_model*.bin")]):
        with path.open("rb") as file:
            size = file.seek(0, os.SEEK_END)
            for probe in range(_PROBES):
                file.seek(size * probe // _PROBES)
                digest.update(file.read(_PROBE_BYTES))
    return f"weights {digest.hexdigest()[:12]}"
