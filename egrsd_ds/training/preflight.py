"""`--preflight`: what one step shows about a run, before it is paid for."""

import math
import textwrap
from collections.abc import Sequence
from datetime import timedelta
from statistics import median

from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.data.problem import Problem
from egrsd_ds.training.health import Health
from egrsd_ds.training.metrics import step_metrics
from egrsd_ds.training.schedule import next_batches
from egrsd_ds.training.trainer import Trainer

_SHARES = {
    "accuracy": "correct",
    "unanswered": "with no final answer",
    "no_reference": "with no reference for the teacher",
    "advantage/positive": "with a positive advantage",
}


def first_step_report(
    settings: TrainSettings, trainer: Trainer, problems: Sequence[Problem]
) -> str:
    """Take a step and describe it. Every rank must call this; only rank 0 has `problems`."""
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
    total = (seconds - sampling) * steps + sampling * math.ceil(steps / len(batches))
    phases = ", ".join(f"{phase} {spent:.1f}" for phase, spent in outcome.seconds.items())
    lines = [
        f"Rollouts  {', '.join([str(len(lengths)), *shares])}",
        f"Length    {min(lengths)} to {max(lengths)} tokens, with a median of "
        f"{median(lengths):.0f}; {metrics['truncated']:.0%} cut off",
        f"Step      {seconds:.1f} s ({phases}), so about "
        f"{timedelta(seconds=round(total))} for {steps} steps. A first step is slower.",
        f"Memory    {metrics['peak_memory_mb']:,.0f} MB at the peak",
    ]
    if len(batches) > 1:
        lines.append(f"Sampling  was for {len(batches)} steps, and the estimate allows for that")
    if "kept_mass" in metrics:
        lines.append(
            f"Sampler   keeps {metrics['kept_mass']:.0%} of the probability; the student's "
            f"entropy is {metrics['student_entropy']:.2f} nats"
        )
    if "abs_log_ratio" in metrics:
        lines.append(f"Teacher   {metrics['abs_log_ratio']:.3g} nats a token from the student")
    findings = Health(settings, trainer.facts["dtype"]).findings(outcome, metrics, last=True)
    lines += ["", *(textwrap.fill(f"Warning: {text}", 100) for text in findings.values())]
    if not findings:
        lines.append("This step shows nothing that would keep the run from learning.")
    return "\n".join(lines)
