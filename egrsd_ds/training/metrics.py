"""A step's outcome as one line of metrics and a few sample rollouts."""

import re
import resource
import sys
from pathlib import Path
from statistics import fmean
from typing import Any

import torch

from egrsd_ds.models.source import ModelSource
from egrsd_ds.training.step import Outcome, Stepper

SAMPLES_PER_STEP = 4
DRIFT_STEPS = 10  # between passes of the base model, which give `base_kl`
_STATUS = Path("/proc/self/status")


def peak_memory_mb(device: torch.device) -> float:
    """The most that this process has held so far: device memory on a GPU, else resident memory."""
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device) / 2**20
    # Linux starts `ru_maxrss` at the peak of the parent, such as a notebook or a sweep.
    if _STATUS.exists() and (own := re.search(r"VmHWM:\s*(\d+)", _STATUS.read_text())):
        return int(own[1]) / 2**10
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def step_metrics(outcome: Outcome, stepper: Stepper) -> dict[str, Any]:
    """The line of `metrics.jsonl`. Every rank must call this, and all get the same means."""
    world, method, sums = stepper.passes.world, stepper.method, dict(outcome.sums)
    if method.spec.samples and outcome.step % DRIFT_STEPS == 0:
        sums |= stepper.passes.drift(outcome.rollouts)
    shares = world.gather((sums, peak_memory_mb(world.device)))
    totals: dict[str, tuple[float, int]] = {}
    for share, _ in shares:
        for name, (total, count) in share.items():
            before = totals.get(name, (0.0, 0))
            totals[name] = (before[0] + total, before[1] + count)
    means = {name: total / count for name, (total, count) in totals.items() if count}
    if "loss" in means:  # the tokens of skipped rollouts count too
        means["loss"] = totals["loss"][0] / outcome.signals.tokens

    rollouts, verdicts, seconds = outcome.rollouts, outcome.verdicts, sum(outcome.seconds.values())
    tokens = sum(len(rollout.tokens) for rollout in rollouts)
    metrics = {
        "step": outcome.step,
        "loss": means.pop("loss", 0.0),
        "grad_norm": outcome.grad_norm,
        "learning_rate": outcome.learning_rate,
        "reward": fmean(outcome.rewards) if verdicts else None,
        "accuracy": fmean(verdict.correct for verdict in verdicts) if verdicts else None,
        "completion_length": tokens / len(rollouts),
        "truncated": fmean(not rollout.completion.finished for rollout in rollouts),
        "reference_cut": fmean(rollout.reference_cut for rollout in rollouts),
        **means,
    }
    if verdicts:
        statuses = [verdict.status for verdict in verdicts]
        metrics["graded"] = len(verdicts) / len(rollouts)
        metrics["unanswered"] = statuses.count("unanswered") / len(statuses)
        metrics["grading_failures"] = sum(s not in ("graded", "unanswered") for s in statuses)
    if method.spec.advantage:
        signs = [(advantage > 0) - (advantage < 0) for advantage in outcome.signals.advantages]
        for name, sign in (("positive", 1), ("zero", 0), ("negative", -1)):
            metrics[f"advantage/{name}"] = signs.count(sign) / len(signs)
        metrics["advantage/skipped"] = 1 - len(outcome.passed) / len(rollouts)
    if stepper.collector.sampling.steps_per_generation > 1:
        metrics["staleness"] = outcome.signals.staleness
        if outcome.signals.importance_cap is None:
            metrics |= {"importance/weight": 1.0, "importance/truncated": 0.0}
    if method.spec.teacher:
        metrics["no_reference"] = fmean(not rollout.teacher_prompt for rollout in rollouts)
    if method.mix is not None:
        metrics["mix"] = outcome.signals.mix
    if "gate" in means:
        metrics |= {"gamma": outcome.signals.gamma, "entropy_max": outcome.signals.largest_entropy}
    return metrics | {
        **{f"time/{phase}": spent for phase, spent in outcome.seconds.items()},
        "time/step": seconds,
        "tokens_per_second": tokens / seconds,
        "peak_memory_mb": max(peak for _, peak in shares),
    }


def sample_rollouts(outcome: Outcome, source: ModelSource) -> list[dict[str, Any]]:
    """A few of the step's rollouts, spread over its problems, as rows of a table."""
    count, rows = len(outcome.rollouts), []
    for index in range(0, count, max(count // SAMPLES_PER_STEP, 1))[:SAMPLES_PER_STEP]:
        rollout = outcome.rollouts[index]
        row = {
            "step": outcome.step,
            "problem": outcome.problems[index].problem,
            "completion": source.text(rollout.tokens + rollout.completion.forced),
            "tokens": len(rollout.tokens),
            "gold": outcome.problems[index].answer,
        }
        if index in outcome.graded:
            at = outcome.graded.index(index)
            row |= {"answer": outcome.verdicts[at].answer, "reward": outcome.rewards[at]}
        rows.append(row)
    return rows


def headline(metrics: dict[str, Any]) -> str:
    """The few figures that the progress bar shows."""
    graded = "" if metrics["accuracy"] is None else f"accuracy {metrics['accuracy']:.0%}  "
    return (
        f"{graded}length {metrics['completion_length']:.0f}  cut off {metrics['truncated']:.0%}  "
        f"loss {metrics['loss']:.3g}  {metrics['tokens_per_second']:.0f} tok/s"
    )
