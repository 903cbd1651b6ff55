"""`--preflight`: a small audit of the run's own teacher, and one step taken in memory."""

import logging
import math
import textwrap
from collections.abc import Sequence
from datetime import timedelta
from statistics import median
from typing import TYPE_CHECKING

from egrsd_ds.auditing.summary import as_text
from egrsd_ds.config.audit_settings import AuditSettings
from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.data.problem import Problem
from egrsd_ds.jobs.job import start_job
from egrsd_ds.training.run import MEMORY_REMEDIES, in_memory, layout_line, prepare
from egrsd_ds.training.schedule import next_batches

if TYPE_CHECKING:
    from egrsd_ds.training.trainer import Trainer

logger = logging.getLogger(__name__)

_SMALL = AuditSettings(audit_problems=16, audit_references=("none",))
_SHARES = {
    "accuracy": "correct",
    "unanswered": "with no final answer",
    "no_reference": "with no reference for the teacher",
    "advantage/positive": "with a positive advantage",
}


def preflight(settings: TrainSettings) -> str:
    """The report. Nothing is written or logged. Under a launcher, every rank calls it."""
    settings = in_memory(settings)
    with start_job(settings.run, MEMORY_REMEDIES) as job:
        inputs, datasets, grader, trainer = prepare(job, settings)

        from egrsd_ds.auditing.examine import examine

        settings, problems, verdicts = inputs.settings, datasets.problems, []
        logger.info("Trying %s\n%s", settings.model.model, layout_line(trainer.facts))
        # The audit comes first, while no weight has changed.
        if settings.method.spec.samples and settings.teacher_can_reply:
            parts = settings.teacher_prompts, trainer, grader, problems, job.stop
            verdicts = [as_text(examine(inputs, _SMALL, *parts))]
            verdicts.append("`egrsd audit` tries more problems, and every other reference.")
        return "\n\n".join([_first_step(settings, trainer, problems), *verdicts])


def _first_step(settings: TrainSettings, trainer: "Trainer", problems: Sequence[Problem]) -> str:
    from egrsd_ds.training.health import Health
    from egrsd_ds.training.metrics import step_metrics

    batches = next_batches(settings, problems, 1, 0)
    trainer.stepper.skips = False  # a later step may have nothing to skip, and must fit too
    outcome = trainer.stepper.run(1, batches)
    assert outcome is not None
    metrics = step_metrics(outcome, trainer.stepper)
    lengths = [rollout.loss_tokens for rollout in outcome.batch.summaries]
    shares = [
        f"{metrics[k]:.0%} {text}" for k, text in _SHARES.items() if metrics.get(k) is not None
    ]
    seconds, steps = metrics["time/step"], settings.optimizer.max_steps
    sampling = outcome.seconds["sample"]
    together = 1 if settings.sampling.max_lag else len(batches)
    total = (seconds - sampling) * steps + sampling * math.ceil(steps / together)
    phases = ", ".join(f"{phase} {spent:.1f}" for phase, spent in outcome.seconds.items())
    lines = [
        f"Rollouts  {', '.join([str(len(lengths)), *shares])}",
        f"Length    {min(lengths)} to {max(lengths)} tokens, with a median of "
        f"{median(lengths):.0f}; {metrics['truncated']:.0%} cut off",
        f"Step      {seconds:.1f} s ({phases}), so about "
        f"{timedelta(seconds=round(total))} for {steps} steps. A first step is slower.",
        f"Memory    {metrics['peak_memory_mb']:,.0f} MB at the peak",
    ]
    if together > 1:
        lines.append(f"Sampling  was for {together} steps, and the estimate allows for that")
    if "kept_mass" in metrics:
        lines.append(
            f"Sampler   keeps {metrics['kept_mass']:.0%} of the probability; the student's "
            f"entropy is {metrics['student_entropy']:.2f} nats"
        )
    if "abs_log_ratio" in metrics:
        lines.append(f"Ratio     {metrics['abs_log_ratio']:.3g} nats a token, teacher to student")
    findings = Health(settings, trainer.facts["dtype"]).findings(outcome, metrics, last=True)
    lines += (textwrap.fill(f"Warning: {text}", 100) for text in findings.values())
    return "\n".join(lines)
