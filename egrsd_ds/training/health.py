"""Watches the metrics for a run that burns hours without learning, and says why."""

import logging
import math
from collections import deque
from collections.abc import Mapping
from statistics import fmean
from typing import Any

from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.training.step import StepResult

logger = logging.getLogger(__name__)

Metrics = Mapping[str, Any]

_REPEAT_STEPS = 25
# Equal rewards can be chance, so wait for this many rollouts or steps of them.
_FLAT_ROLLOUTS, _FLAT_STEPS = 32, 5
# Mean gap in nats between the sampler's and the trainer's log-probabilities that rounding explains.
GAP_LIMIT = {"float32": 1e-3, "bfloat16": 0.05}
_LEAST_KEPT_MASS, _KEPT_MASS_FALL = 0.75, 0.15
_WINDOW_ROLLOUTS = 128  # over which accuracy and kept mass are averaged before they are compared
_CLEAR_FALL = 4  # standard errors
# The mean |δ| of a teacher that agrees with the student. A divergence is about half its square.
_SAME_LOGPROBS = {"float32": 0.01, "bfloat16": 0.02}
_LEAST_WEIGHT = 0.8  # the mean importance weight, which is 1 for fresh rollouts
_EARLY_STEPS = 3  # later on, a student that agrees with its teacher has learned


class _RecentMean:
    """A metric over the fewest latest steps that measured it on `_WINDOW_ROLLOUTS` rollouts."""

    def __init__(self) -> None:
        self._values: deque[float] = deque()
        self._rollouts: deque[int] = deque()

    def including(self, value: float | None, rollouts: int) -> float | None:
        """None if this step has no value, or until there are enough."""
        if value is None:
            return None
        self._values.append(value)
        self._rollouts.append(rollouts)
        while sum(self._rollouts) - self._rollouts[0] >= _WINDOW_ROLLOUTS:
            self._values.popleft()
            self._rollouts.popleft()
        enough = sum(self._rollouts) >= _WINDOW_ROLLOUTS
        return fmean(self._values, self._rollouts) if enough else None


class Health:
    def __init__(self, settings: TrainSettings, dtype: str) -> None:
        self._settings, self._method, self._dtype = settings, settings.method, dtype
        self._warned_at: dict[str, int] = {}
        self._flat_steps = self._flat_rollouts = self._steps = 0
        self._best = {"accuracy": 0.0, "kept_mass": 0.0}
        self._recent = {name: _RecentMean() for name in self._best}
        self._first: Metrics = {}
        self._base_kl: float | None = None

    def observe(self, result: StepResult, metrics: Metrics, *, last: bool) -> None:
        for topic, message in self.findings(result, metrics, last=last).items():
            if result.batch.step - self._warned_at.get(topic, -_REPEAT_STEPS) >= _REPEAT_STEPS:
                self._warned_at[topic] = result.batch.step
                logger.warning("Step %d: %s", result.batch.step, message)
        if math.isnan(result.grad_norm):
            logger.warning(
                "Step %d: the gradient is not finite, so every rank skipped the update.",
                result.batch.step,
            )
        if metrics["loss"] < 0 and self._method.entry_clip and self._steps == 1:
            logger.info("With --entry-clip the loss can be negative; that is not a fault.")

    def findings(self, result: StepResult, metrics: Metrics, *, last: bool) -> dict[str, str]:
        """Each finding, by its topic. Call it once for each step."""
        self._first = self._first or metrics
        self._base_kl = metrics.get("base_kl", self._base_kl)
        flat, collapse = self._is_flat(result, last), self._collapse(result, metrics)
        found = {
            "collapse": collapse,
            # A model that has collapsed also fails in every other way, which would mislead.
            "rewards": None if collapse else self._rewards(result, metrics, flat),
            "kept mass": self._cut_mass(metrics),
            "teacher": self._idle_teacher(result, metrics),
            **self._faults(result, metrics),
        }
        self._steps += 1
        return {topic: message for topic, message in found.items() if message}

    def _is_flat(self, result: StepResult, last: bool) -> bool:
        advantage = self._method.spec.baseline
        if advantage == "group":
            flat = not any(result.statistics.advantages)
        else:
            rewards = list(result.rewards.values())
            flat = advantage is not None and (
                not any(rewards) or (len(rewards) > 1 and len(set(rewards)) == 1)
            )
        self._flat_steps = self._flat_steps + 1 if flat else 0
        self._flat_rollouts = self._flat_rollouts + len(result.batch.summaries) if flat else 0
        always = last and self._flat_steps > self._steps
        return always or self._flat_steps >= _FLAT_STEPS or self._flat_rollouts >= _FLAT_ROLLOUTS

    def _rewards(self, result: StepResult, metrics: Metrics, flat: bool) -> str | None:
        # A divergence method learns from its teacher, whatever the grader makes of its rollouts.
        if not result.rewards or not self._method.spec.needs_answer:
            return None
        start = "the rewards give no signal: " if flat else ""
        if flat and any(result.rewards.values()):
            return (
                f"{start}the rollouts that are compared all got the same reward. Use harder or "
                "more varied problems, or a higher --temperature."
            )
        start += "every reward is 0, and " if flat else ""
        least = 0.5 if flat else 0.9
        rollouts = result.batch.summaries
        rewarded_when_cut = any(r and not rollouts[i].finished for i, r in result.rewards.items())
        # A reward function may well read a cut-off text, so there it is only a guess.
        readable = bool(self._settings.sampling.force_answer or rewarded_when_cut)
        readable |= bool(self._settings.grading.custom and not flat)
        if metrics["truncated"] >= least and not readable and (flat or not self._flat_steps):
            return (
                f"{start}{metrics['truncated']:.0%} of the rollouts were cut off before their "
                "end. Raise --max-completion-length, or have them answer with --force-answer 16."
            )
        if metrics["unanswered"] >= least and (flat or not self._flat_steps):
            return (
                f"{start}{metrics['unanswered']:.0%} of the rollouts have no answer in a form "
                "that the grader reads. Look at rollouts.jsonl. Teach the form with a few steps of "
                "--method sft, or read the model's own with a --reward-function."
            )
        if flat:
            return (
                f"{start}every answer is wrong, in {self._flat_rollouts} rollouts. If `egrsd data` "
                "shows the right gold answers, the problems are too hard to learn from rewards. "
                "Start with --method sft or opsd, which need none, or with easier problems."
            )
        return None

    def _collapse(self, result: StepResult, metrics: Metrics) -> str | None:
        """Whether accuracy or the kept mass has fallen far below its best."""
        falls = []
        counts = {"accuracy": len(result.batch.summaries), "kept_mass": len(result.trained)}
        for name, best in self._best.items():
            now = self._recent[name].including(metrics.get(name), counts[name])
            if now is None:
                continue
            self._best[name] = max(best, now)
            error = math.sqrt((best * (1 - best) + now * (1 - now)) / _WINDOW_ROLLOUTS + 1e-12)
            if name == "accuracy" and now < best / 2 and best - now > _CLEAR_FALL * error:
                falls.append(f"accuracy fell from {best:.0%} to {now:.0%}")
            best = max(best, self._first.get(name) or 0)
            if name == "kept_mass" and best - now > _KEPT_MASS_FALL:
                falls.append(f"the mass that the sampler keeps fell from {best:.0%} to {now:.0%}")
        if not falls:
            return None
        entropies = (row.get("student_entropy", math.nan) for row in (self._first, metrics))
        falls.append("the student's entropy went from {:.2f} to {:.2f} nats".format(*entropies))
        if self._base_kl is not None:
            falls.append(f"it is {self._base_kl:.2f} nats a token from the base model")
        remedy = "a lower --learning-rate"
        if self._could_mask() and self._first["kept_mass"] < 0.9:
            remedy = f"--sampling-mask, or {remedy}"
        advice = f"Start again with {remedy}."
        if self._method.spec.teacher_output == "distribution":
            whole = "--sibling-reasoning true, " if self._method.sibling_reasoning is False else ""
            advice = (
                f"{self._method.method} copies its teacher, even one that is worse than the "
                "student, so check with --dry-run that the teacher is shown something that it can "
                f"use. Start again with {whole}another --reference or --teacher-model, or {remedy}."
            )
        return f"the model is collapsing: {'; '.join(falls)}. {advice}"

    def _could_mask(self) -> bool:
        sampling, method = self._settings.sampling, self._method
        return bool(method.spec.baseline and sampling.temperature and not method.sampling_mask)

    def _cut_mass(self, metrics: Metrics) -> str | None:
        if self._steps or not self._could_mask() or metrics["kept_mass"] >= _LEAST_KEPT_MASS:
            return None
        return (
            f"top-k and top-p keep only {metrics['kept_mass']:.0%} of the model's probability. "
            "Each negative advantage then moves more of it to tokens that are never sampled, and "
            "so never corrected, which can ruin the model in a few steps. Add --sampling-mask."
        )

    def _idle_teacher(self, result: StepResult, metrics: Metrics) -> str | None:
        if self._method.spec.teacher_output is None or result.batch.step > _EARLY_STEPS:
            return None
        if metrics["no_reference"] == 1:
            return (
                "no rollout had a reference, so the teacher taught nothing. A sibling must be "
                "correct, and feedback must come from the --reward-function. Raise --group-size, "
                "or use --reference answer or solution."
            )
        same = _SAME_LOGPROBS[self._dtype]
        if "abs_log_ratio" in metrics:
            distance, idle = metrics["abs_log_ratio"], metrics["abs_log_ratio"] < same
        elif self._method.spec.teacher_output == "distribution":
            distance, idle = metrics["loss"], abs(metrics["loss"]) < same**2 / 2
        else:  # every rollout with a reference was skipped
            return None
        if not idle:
            return None
        return (
            f"the teacher knows no more than the student: they differ by {distance:.1g} nats a "
            "token. Check with --dry-run that its prompt shows the solution, or use a stronger "
            "--teacher-model."
        )

    def _faults(self, result: StepResult, metrics: Metrics) -> dict[str, str]:
        found = {}
        if metrics["reference_cut"]:
            found["window"] = (
                f"{metrics['reference_cut'] * len(result.batch.summaries):.0f} of "
                f"{len(result.batch.summaries)} references lost their middle to fit the window "
                "(--max-length, or the model's own limit)."
            )
        if self._settings.grading.reward_funcs and self._method.spec.samples:
            count = len(result.batch.summaries)
            if unscored := count - len(result.rewards):
                found["unscored"] = (
                    f"every reward function returned None for {unscored} of {count} rollouts. "
                    "They have no advantage, and are left out of the mean reward."
                )
        if metrics.get("grading_failures"):
            found["grading"] = (
                f"{metrics['grading_failures']} gradings failed or overran --grade-timeout or "
                "--grade-memory-mb, and scored 0."
            )
        if metrics.get("logprob_gap", 0) > GAP_LIMIT[self._dtype]:
            found["gap"] = (
                f"the sampler's log-probabilities are {metrics['logprob_gap']:.3g} nats from the "
                "trainer's, more than rounding explains, so it may hold stale weights. Run "
                "`egrsd doctor`, or use --rollout hybrid."
            )
        if result.statistics.staleness and metrics.get("importance/weight", 1) < _LEAST_WEIGHT:
            found["staleness"] = (
                "the model has moved far from the one that sampled these rollouts: their "
                f"importance weights average {metrics['importance/weight']:.2f}. Lower "
                "--steps-per-generation or --learning-rate."
            )
        if self._settings.grading.lenient and self._method.spec.baseline and not self._steps:
            found["lenient"] = (
                "--lenient rewards a right number anywhere in a completion, so the model can "
                "learn to restate the question or to list guesses. Train without it."
            )
        return found
