"""`audit`: loads what `train` would, tries each reference, and writes the report."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from egrsd_ds.arguments import resolve_training
from egrsd_ds.auditing.summary import as_metrics
from egrsd_ds.config.audit_settings import AuditSettings, teacher_wording
from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.config.training import RetentionSettings
from egrsd_ds.diagnostics.folder import PAGE
from egrsd_ds.errors import UserError
from egrsd_ds.jobs.job import Job, start_job
from egrsd_ds.reports.audit_page import render_audit
from egrsd_ds.tracking.files import write_atomic, write_json, writing
from egrsd_ds.tracking.tracker import open_tracker
from egrsd_ds.training.run import MEMORY_REMEDIES, in_memory, layout_line, prepare

logger = logging.getLogger(__name__)

NUMBERS = "audit.json"
_LOG = ".audit"  # holds its MLflow run, so that a training run in the same folder has its own


@dataclass(frozen=True)
class AuditResult:
    """What an audit found, and where it is written."""

    output_dir: Path
    numbers: Mapping[str, Any]  # the content of `audit.json`
    mlflow_hint: str | None = None  # on rank 0

    @property
    def verdict(self) -> str:
        """`helps`, `harms` or `unclear`, for the run as it is set up."""
        return self.numbers["run"]["verdict"]

    @property
    def references(self) -> Mapping[str, Mapping[str, Any]]:
        """Each reference's `verdict`, `reason`, `flags` and figures, by name."""
        return self.numbers["references"]

    @property
    def report(self) -> Path:
        return self.output_dir / PAGE


def audit(settings: TrainSettings | None = None, /, **given: Any) -> AuditResult:
    """Say whether the teacher of a `train` call with these arguments will help. Nothing is trained.

    It also takes `audit_problems`, `audit_rollouts`, `audit_replies` and `audit_references`. Under
    a launcher, every rank calls it.
    """
    sizes = AuditSettings(**{k: given.pop(k) for k in vars(AuditSettings()) if k in given})
    recipe = given.get("recipe")
    if settings is None:
        settings = resolve_training(**given)
    elif given or not isinstance(settings, TrainSettings):
        raise UserError("Give audit() either a TrainSettings or settings by name, such as recipe=.")
    if not settings.teacher_can_reply:
        raise UserError(
            "An audit has one teacher solve problems itself, so it does not work with --teachers "
            "or --teacher-server. Audit each as a --teacher-model that runs here."
        )
    wording = teacher_wording(settings, recipe)
    with start_job(settings.run, MEMORY_REMEDIES) as job:
        if settings.run.folder:  # refused before a model loads
            job.broadcast(lambda: _locked_folder(job))
        loop = replace(settings.loop, eval_steps=0)
        bare = replace(in_memory(replace(settings, loop=loop)), retention=RetentionSettings())
        inputs, datasets, grader, trainer = prepare(job, bare, auditing=True)

        from egrsd_ds.auditing.examine import examine

        logger.info("Auditing %s\n%s", settings.model.model, layout_line(trainer.facts))
        numbers = examine(inputs, sizes, wording, trainer, grader, datasets.problems, job.stop)
        folder = job.world.broadcast(lambda: _locked_folder(job))
        params = inputs.settings.params() | vars(sizes)
        hint = job.world.broadcast(lambda: _record(folder, settings, params, numbers))
        return AuditResult(folder, numbers, hint)


def _locked_folder(job: Job) -> Path:
    """An earlier audit may be replaced, and nothing else."""
    folder = job.folder("audit")
    if (folder / PAGE).exists() and not (folder / NUMBERS).exists():
        raise UserError(
            f"{folder} already holds {PAGE}, which `egrsd audit` did not write. Give another "
            f"--output-dir, such as {folder / 'audit'}."
        )
    return job.lock(folder)


def _record(
    folder: Path, settings: TrainSettings, params: Mapping[str, Any], numbers: Mapping[str, Any]
) -> str:
    """Write the files and log them to MLflow. Returns how to see them there."""
    with writing(folder, "The files written so far", "the audit again"):
        (folder / PAGE).unlink(missing_ok=True)  # an earlier page must not outlive its numbers
        write_json(folder / NUMBERS, numbers)
        write_atomic(folder / PAGE, render_audit(numbers))
        # Each audit is a run of its own, as MLflow would keep an earlier one's figures.
        log = folder / _LOG / str(len(list(folder.glob(f"{_LOG}/*"))) + 1)
        log.mkdir(parents=True, exist_ok=True)
    tags = {"egrsd.folder": folder.resolve(), "egrsd.verdict": numbers["run"]["verdict"]}
    for name, found in numbers["references"].items():
        tags[f"egrsd.verdict.{name.replace('+', '_')}"] = found["verdict"]
    name = f"audit {Path(settings.model.model).name}"
    with open_tracker("audit", log, settings.run, name, tags=tags) as tracker:
        tracker.log_params({key: value for key, value in params.items() if value is not None})
        tracker.log_metrics(as_metrics(numbers), 0)
        for file in (PAGE, NUMBERS):
            tracker.log_artifact(folder / file)
    return tracker.view_hint()
