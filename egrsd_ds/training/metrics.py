"""A step's result as one line of metrics."""

import re
import resource
import sys
from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path
from statistics import fmean, pstdev
from typing import Any

import torch

from egrsd_ds.config.method_types import Rlsd
from egrsd_ds.objectives.schedules import gamma_at, mix_at
from egrsd_ds.training.batch import Batch
from egrsd_ds.training.step import Stepper, StepResult
from egrsd_ds.training.throughput import throughput

DRIFT_STEPS = 5  # between passes of the base model, which give `base_kl`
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


def step_metrics(result: StepResult, stepper: Stepper) -> dict[str, Any]:
    """The line of `metrics.jsonl`. Every rank must call this, and all get the same means."""
    method, batch, statistics = stepper.method, result.batch, result.statistics
    step, rollouts, world = batch.step, batch.summaries, batch.world
    if method.samples and step % DRIFT_STEPS == 0:
        result.means.add(_drift(batch, stepper))
    shares = world.gather({world.rank: result.means.totals()})
    totals = world.broadcast(lambda: _added(shares.values()))
    means = {name: total / count for name, (total, count) in totals.items() if count}
    if "loss" in means:  # the tokens of skipped rollouts count too
        means["loss"] = totals["loss"][0] / statistics.loss_tokens
    counts = list(zip(rollouts, stepper.loss_tokens(batch), strict=True))
    for name in (name for name in batch.teachers if f"teacher/{name}/loss" in means):
        own = sum(count for rollout, count in counts if rollout.teacher == name)
        means[f"teacher/{name}/loss"] = totals[f"teacher/{name}/loss"][0] / own
    for retention in stepper.retentions:
        means["loss"] = means.get("loss", 0) + retention.settings.retain_weight * means["retain_kl"]

    verdicts, seconds = list(batch.scores.values()), sum(result.seconds.values())
    tokens = sum(rollout.loss_tokens for rollout in rollouts)
    metrics = {
        "step": step,
        "loss": means.pop("loss", 0.0),
        "grad_norm": result.grad_norm,
        "learning_rate": result.learning_rate,
        "reward": fmean(result.rewards.values()) if verdicts else None,
        "accuracy": fmean(verdict.correct for verdict in verdicts) if verdicts else None,
        "completion_length": tokens / len(rollouts),
        "truncated": fmean(not rollout.finished for rollout in rollouts),
        "reference_cut": fmean(rollout.reference_cut for rollout in rollouts),
        **means,
    }
    if verdicts:
        statuses = [verdict.status for verdict in verdicts]
        by_problem = _means({str(i // method.group_size): x} for i, x in result.rewards.items())
        metrics["reward_std"] = pstdev(x for x in by_problem.values() if x is not None)
        metrics["graded"] = len(verdicts) / len(rollouts)
        metrics["unanswered"] = statuses.count("unanswered") / len(statuses)
        metrics["grading_failures"] = sum(s not in ("graded", "unanswered") for s in statuses)
        metrics |= {f"rewards/{k}": x for k, x in _means(v.rewards for v in verdicts).items()}
    sources = world.union({i: x.source.name for i, x in batch.problems.items() if x.source})
    teachers = {index: each.teacher for index, each in enumerate(rollouts) if each.teacher}
    metrics |= _by_part("dataset", sources, batch) | _by_part("teacher", teachers, batch)
    if stepper.worker.episode.counterpart is not None:
        metrics |= _of_episodes(batch)
    if method.baseline:
        signs = [(advantage > 0) - (advantage < 0) for advantage in statistics.advantages]
        for name, sign in (("positive", 1), ("zero", 0), ("negative", -1)):
            metrics[f"advantage/{name}"] = signs.count(sign) / len(signs)
        metrics["advantage/skipped"] = 1 - len(result.trained) / len(rollouts)
    if stepper.worker.sampling.steps_ahead:
        metrics["staleness"] = statistics.staleness
        if statistics.importance_cap is None:
            metrics |= {"importance/weight": 1.0, "importance/truncated": 0.0}
    if method.teacher_output:
        metrics["no_reference"] = fmean(not rollout.teacher_prompt for rollout in rollouts)
    if method.context == "hindsight":
        metrics["no_hindsight"] = 1 - sum(rollout.taught_tokens for rollout in rollouts) / tokens
    if isinstance(method, Rlsd) and method.mix is not None:
        metrics["mix"] = mix_at(step, method)
    if "gate" in means:
        metrics["gamma"] = gamma_at(step, stepper.optimizer.max_steps, method)
        metrics["entropy_max"] = statistics.largest_entropy
    metrics |= {
        **{f"time/{phase}": spent for phase, spent in result.seconds.items()},
        "time/step": seconds,
        "tokens_per_second": tokens / seconds,
        **throughput(result, stepper),
        "peak_memory_mb": world.max(peak_memory_mb(world.device)),
    }
    logged = _means(verdict.metrics for verdict in verdicts)  # by reward functions
    return metrics | {f"rewards/{k}" if k in metrics else k: x for k, x in logged.items()}


def _by_part(kind: str, names: Mapping[int, str], batch: Batch) -> dict[str, float | None]:
    """Each data set's or teacher's share of the rollouts, and their accuracy."""
    shares = {f"{kind}/{k}/share": n / len(names) for k, n in Counter(names.values()).items()}
    graded = (index for index in names if index in batch.scores)
    return shares | _means({f"{kind}/{names[i]}/accuracy": batch.scores[i].correct} for i in graded)


def _of_episodes(batch: Batch) -> dict[str, float | None]:
    """The mean of each of a transcript's counts."""
    told = ((index, rollout.trajectory.transcript) for index, rollout in batch.rollouts.items())
    counts = batch.world.union({index: each.counts for index, each in told if each})
    return {f"episode/{name}": mean for name, mean in _means(counts.values()).items()}


def _drift(batch: Batch, stepper: Stepper) -> dict[str, torch.Tensor]:
    """`base_kl`: log p_sampler − log p_base at each sampled token."""
    trajectories = {index: rollout.trajectory for index, rollout in batch.rollouts.items()}
    with stepper.queue.trainable.as_base():
        base = stepper.batcher.logprobs(trajectories)
    gaps = [x.new_tensor(trajectories[i].sampled_logprobs) - x for i, x in base.items()]
    return {"base_kl": torch.cat(gaps)} if gaps else {}


def _added(shares: Iterable[Mapping[str, tuple[float, int]]]) -> dict[str, tuple[float, int]]:
    totals: dict[str, tuple[float, int]] = {}
    for share in shares:
        for name, (total, count) in share.items():
            before = totals.get(name, (0.0, 0))
            totals[name] = (before[0] + total, before[1] + count)
    return totals


def _means(rows: Iterable[Mapping[str, float | None]]) -> dict[str, float | None]:
    """By name, over the rows that have a value. It is None if none has."""
    values: dict[str, list[float]] = {}
    for row in rows:
        for name, value in row.items():
            values.setdefault(name, []).extend([] if value is None else [value])
    return {name: fmean(found) if found else None for name, found in values.items()}


def headline(metrics: dict[str, Any]) -> str:
    """The few figures that the progress bar shows."""
    graded = "" if metrics["accuracy"] is None else f"accuracy {metrics['accuracy']:.0%}  "
    return (
        f"{graded}length {metrics['completion_length']:.0f}  cut off {metrics['truncated']:.0%}  "
        f"loss {metrics['loss']:.3g}  {metrics['tokens_per_second']:.0f} tok/s"
    )
