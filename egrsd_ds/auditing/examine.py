"""One audit of a loaded trainer, as the content of `audit.json`. `--preflight` is a small one."""

import dataclasses
import logging
from collections.abc import Callable, Sequence
from typing import Any

from egrsd_ds.auditing.figures import Figures, figures_of, signal_of
from egrsd_ds.auditing.references import Candidate, candidates
from egrsd_ds.auditing.trials import Student, Trial, Trials
from egrsd_ds.auditing.verdicts import judge
from egrsd_ds.config.audit_settings import AuditSettings
from egrsd_ds.config.diagnose_settings import ReportSettings
from egrsd_ds.config.prompts import TeacherPromptSettings
from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.data.examples import read_examples
from egrsd_ds.data.problem import Problem
from egrsd_ds.diagnostics.gating import PAPER_EPSILON, PAPER_GAMMA, GateSettings
from egrsd_ds.rewards.grader import Grader
from egrsd_ds.training.inputs import TrainInputs
from egrsd_ds.training.schedule import drawn_problems
from egrsd_ds.training.trainer import Trainer

logger = logging.getLogger(__name__)

FORMAT_VERSION = 1
_EXAMPLE_CHARACTERS = 4000


def examine(
    inputs: TrainInputs,
    audit: AuditSettings,
    wording: TeacherPromptSettings,
    trainer: Trainer,
    grader: Grader | None,
    problems: Sequence[Problem],
    stop: Callable[[], bool],
) -> dict[str, Any]:
    """Every rank calls it and gets the numbers. Only rank 0 has `problems`. No weight changes."""
    settings, world = inputs.settings, trainer.world
    size, examples = audit.rollouts(settings), inputs.examples
    if wording != settings.teacher_prompts:
        examples = world.broadcast(lambda: read_examples(wording.teacher_examples))
    drawn = drawn_problems(settings, problems, 0, min(audit.audit_problems, len(problems)))
    logger.info("Sampling %d rollouts for each of %d problems...", size, len(drawn))
    trials = Trials(settings, trainer, grader, drawn, size, audit.audit_replies, stop)
    student, done, skipped = trials.student(), [], {}
    for candidate in candidates(settings, wording, size, audit.audit_references):
        outcome = trials.run(candidate, wording, examples)
        if isinstance(outcome, str):
            skipped[candidate.name] = outcome
        else:
            done.append(outcome)
    tokenizer = trainer.stepper.worker.source.tokenizer
    return world.broadcast(
        lambda: _numbers(settings, student, done, skipped, tokenizer, inputs.refusal)
    )


def _numbers(
    settings: TrainSettings,
    student: Student,
    trials: Sequence[Trial],
    skipped: dict[str, str],
    tokenizer: Any,
    refusal: str | None = None,
) -> dict[str, Any]:
    gate, signal = _gate(settings), signal_of(student)
    tried: dict[Candidate, Figures] = {
        trial.candidate: figures_of(student, trial, gate, tokenizer) for trial in trials
    }
    run, findings = judge(settings, signal, tried, refusal)
    references = {
        trial.candidate.name: {
            **dataclasses.asdict(findings[trial.candidate.name]),
            "configured": trial.candidate.configured,
            **dataclasses.asdict(tried[trial.candidate]),
            "reference_cut": trial.cut,
            "example": _example(student, trial),
        }
        for trial in trials
    }
    subject = {
        "model": str(settings.model.model),
        "adapter": settings.model.adapter and str(settings.model.adapter),
        "teacher_model": settings.method.teacher_model and str(settings.method.teacher_model),
        "dataset": str(settings.data.dataset),
        "method": settings.method.method,
        "problems": len(student.problems),
        "rollouts": len(student.rollouts),
        "gamma": gate.gamma,
        "window": gate.window,
        "seed": settings.run.seed,
    }
    return {
        "format_version": FORMAT_VERSION,
        "subject": subject,
        "run": {name: x for name, x in dataclasses.asdict(run).items() if name != "warnings"},
        "signal": dataclasses.asdict(signal),
        "references": references,
        "skipped": skipped,
    }


def _gate(settings: TrainSettings) -> GateSettings:
    """The run's own at its first step, or the paper's for a method that has none."""
    method, report = settings.method, ReportSettings()
    return GateSettings(
        gamma=method.gamma or PAPER_GAMMA,
        window=method.window or 0,
        epsilon=PAPER_EPSILON if method.epsilon is None else method.epsilon,
        tau_low=report.tau_low,
        tau_high=report.tau_high,
        entropy_max=method.entropy_max or "raw",
        token_weights=method.token_weights,
    )


def _example(student: Student, trial: Trial) -> dict[str, Any] | None:
    """The first problem that the teacher replied to, and not one picked for its outcome."""
    if not trial.replies:
        return None
    reply = trial.replies[0]
    own = next(each for each in trial.controls if each.problem == reply.problem)
    return {
        "problem": _shortened(student.problems[reply.problem].problem),
        "teacher_prompt": _shortened(trial.prompts[reply.problem]),
        "teacher_reply": _shortened(reply.text),
        "teacher_score": reply.verdict and reply.verdict.score,
        "student_reply": _shortened(own.text),
        "student_score": own.verdict and own.verdict.score,
    }


def _shortened(text: str) -> str:
    half = _EXAMPLE_CHARACTERS // 2
    return text if len(text) <= _EXAMPLE_CHARACTERS else f"{text[:half]}\n[...]\n{text[-half:]}"
