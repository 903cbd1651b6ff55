"""`diagnose`: check the input, sample or read completions, score them, write the report.

Under a launcher the ranks share the sampling and the scoring, and rank 0 writes.
"""

import gc
import logging
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch

from egrsd_ds.config.diagnose_settings import DiagnoseSettings
from egrsd_ds.config.servers import TeacherSpec
from egrsd_ds.data.problem import Problem
from egrsd_ds.data.prompts import StudentPrompts, TeacherPrompts
from egrsd_ds.diagnostics.folder import (
    EVALUATION,
    FIGURES,
    NUMBERS,
    PAGE,
    TOKENS,
    refuse_others_files,
)
from egrsd_ds.diagnostics.gating import Gating, choose_gate
from egrsd_ds.diagnostics.report import Context, write_report
from egrsd_ds.diagnostics.source_run import Origin, find_origin
from egrsd_ds.diagnostics.traces import fit_traces, saved_samples
from egrsd_ds.errors import UserError, without_flags
from egrsd_ds.evaluation.run import evaluate
from egrsd_ds.jobs.job import Job, start_job
from egrsd_ds.models.source import ModelSource, open_source
from egrsd_ds.models.teacher_model import open_teacher
from egrsd_ds.objectives.custom import token_weights
from egrsd_ds.tracking.files import writing
from egrsd_ds.tracking.folder import output_folder
from egrsd_ds.tracking.tracker import open_tracker
from egrsd_ds.training.prompt_builder import PromptBuilder

logger = logging.getLogger(__name__)

_MEMORY_REMEDIES = (
    "The samples are kept: with the same --output-dir the command only scores them, with no "
    "sampler in memory. If that is not enough, lower --max-length or --head-memory-mb."
)
_PARAMS = ("gamma", "window", "epsilon", "tau_low", "tau_high", "regime_gamma", "regime_window")
_METRICS = (
    *("tokens", "entropy", "largest_entropy", "weight_removed", "at_floor", "clipped"),
    *("abs_log_ratio", "spread"),
)


@dataclass(frozen=True)
class Diagnosis:
    output_dir: Path
    findings: Sequence[str] = ()  # on rank 0
    stop_signal: int | None = None  # set if a signal stopped the sampling; there is no report
    mlflow_hint: str | None = None

    @property
    def report(self) -> Path:
        return self.output_dir / PAGE


def diagnose(settings: DiagnoseSettings) -> Diagnosis:
    """Write a report. Under a launcher, every rank calls it."""
    evaluation, run = settings.evaluation, settings.evaluation.run
    with start_job(run, _MEMORY_REMEDIES) as job:
        world = job.world
        origin = world.broadcast(lambda: find_origin(settings))
        source = open_source(origin.student(settings), evaluation.prompts.chat_template)
        teacher = _teacher_source(settings, origin, source)
        prompt_builder = _prompt_builder(settings, source)
        prompt_builder = replace(
            prompt_builder, max_length=(teacher or source).max_length(prompt_builder.max_length)
        )
        if path := settings.scoring.token_weights:  # a wrong path is refused before sampling
            token_weights.cache_clear()
            token_weights(path)
        folder = world.broadcast(lambda: _locked_folder(job))

        samples = Path(settings.report.completions or folder / EVALUATION).expanduser()
        if not settings.report.completions:
            into = replace(run, output_dir=str(samples), run_name=None)
            if (signal := evaluate(replace(evaluation, run=into)).stop_signal) is not None:
                return Diagnosis(folder, stop_signal=signal)
            gc.collect()  # the sampler's copy of the model must go before the next is loaded
            torch.cuda.empty_cache()
        most, hindsight = (
            settings.selection.max_new_tokens,
            settings.method.reference == "hindsight",
        )
        traces, fitting = world.broadcast(
            lambda: fit_traces(
                saved_samples(samples, settings), source, prompt_builder, most, hindsight=hindsight
            )
        )
        for note in (*origin.notes, *fitting):
            logger.info("%s", note)

        from egrsd_ds.diagnostics.scoring import Scorer  # PEFT takes seconds to import

        found = Scorer(settings, source, teacher, prompt_builder, origin, world).score(traces)
        if found is None:
            return Diagnosis(folder)
        scored, scoring = found
        context = Context(
            subject=_subject(settings, origin, samples),
            notes=[*origin.notes, *fitting, *scoring],
            curves=origin.curves,
            own_run=origin.own_run,
        )
        gating = Gating(scored, choose_gate(settings, origin.subject.step))
        with writing(folder, "The samples", "again with the same --output-dir"):
            numbers = write_report(
                folder, gating, source.tokenizer, context, settings.report.traces
            )
            hint = _log(folder, settings, origin, numbers)
        return Diagnosis(folder, numbers["findings"], mlflow_hint=hint)


def _teacher_source(
    settings: DiagnoseSettings, origin: Origin, student: ModelSource
) -> ModelSource | None:
    """None where the teacher is made of the student's own model."""
    if name := settings.scoring.teacher_model:
        spec = TeacherSpec("", name, revision=settings.scoring.teacher_revision)
        return open_teacher(origin.student(settings), spec, student).source
    if origin.trained is None or origin.teacher_file:
        return None
    base = settings.evaluation.model
    try:
        return open_source(replace(base, tokenizer=student.location))
    except UserError as error:
        raise type(error)(
            f"The teacher is the run's base model, {base.model}, which cannot be opened: "
            f"{without_flags(str(error))} If it has moved, give it as --teacher-model."
        ) from error


def _prompt_builder(settings: DiagnoseSettings, source: ModelSource) -> PromptBuilder:
    student = StudentPrompts(source.tokenizer, settings.evaluation.prompts)
    context = settings.method.spec.context
    teacher = TeacherPrompts(
        student, settings.teacher_prompts, concise=context == "concise", plain=context == "none"
    )
    teacher.shortest(Problem(""))  # a template that refuses the teacher does so before sampling
    return PromptBuilder(
        student, teacher, source.max_length(settings.report.max_length or sys.maxsize)
    )


def _locked_folder(job: Job) -> Path:
    folder = output_folder(job.run.output_dir, "diagnose")
    refuse_others_files(folder)
    return job.lock(folder)


def _subject(settings: DiagnoseSettings, origin: Origin, samples: Path) -> dict[str, Any]:
    subject, method = origin.subject, settings.method
    context, other = method.spec.context, settings.scoring.teacher_model
    prompt = (
        context
        if context in ("concise", "hindsight", "none")
        else settings.teacher_prompts.teacher_prompt
    )
    if context == "none" and settings.teacher_prompts.has_context:
        prompt = "its system prompt and examples"
    return {
        "model": subject.model,
        "adapter": subject.adapter,
        **({"trained_model": subject.trained_model} if subject.trained_model else {}),
        "step": subject.step,
        "method": method.method if subject.training_run else None,
        "teacher": method.teacher if origin.teacher_file else "frozen",
        "teacher_prompt": prompt,
        **({"teacher_model": other} if other else {}),
        "score_temperature": method.score_temperature,
        "completions": str(samples),
    }


def _log(
    folder: Path, settings: DiagnoseSettings, origin: Origin, numbers: Mapping[str, Any]
) -> str:
    """Log to MLflow, under the training run where that is known. Returns how to see it."""
    run, subject = settings.evaluation.run, origin.subject
    name = Path(subject.training_run or subject.adapter or subject.model or "").name
    metrics = {key: numbers[key] for key in _METRICS}
    groups = {"context": numbers["context"], "adapter": numbers["adapter"], **numbers["regimes"]}
    for group, values in groups.items():
        metrics |= {f"{group}/{key}": value for key, value in values.items()}
    name = f"diagnose {name}" + (f" step {subject.step}" if subject.step else "")
    with open_tracker("diagnose", folder, run, name, parent=subject.training_run_id) as tracker:
        params = {**numbers["subject"], **{key: numbers[key] for key in _PARAMS}}
        tracker.log_params({key: value for key, value in params.items() if value is not None})
        tracker.log_metrics(metrics, subject.step or 0)
        for file in (PAGE, NUMBERS, TOKENS, FIGURES):
            tracker.log_artifact(folder / file)
    return tracker.view_hint()
