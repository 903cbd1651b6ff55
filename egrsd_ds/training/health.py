"""Warns of settings and faults that keep a run from learning. Harm is for `guard/` to find."""

import logging
import math
from collections.abc import Mapping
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
LEAST_KEPT_MASS = 0.75
# The mean |δ| of a teacher that agrees with the student. A divergence is about half its square.
_SAME_LOGPROBS = {"float32": 0.01, "bfloat16": 0.02}
_LEAST_WEIGHT = 0.8  # the mean importance weight, which is 1 for fresh rollouts
_MOST = 0.9  # of a step's episodes, or of its calls
_EARLY_STEPS = 3  # later on, a student that agrees with its teacher has learned
NO_REFERENCE = (
    "A sibling must be correct, and feedback must come from the grader. Raise "
    "--group-size, or use --reference answer or solution."
)
_NO_HINDSIGHT = (
    "A turn has hindsight only if a tool, --respond or the grader's feedback answers it."
)


def could_mask(settings: TrainSettings) -> bool:
    """Whether --sampling-mask is open to this run, and not given yet."""
    method = settings.method
    return bool(method.spec.baseline and settings.sampling.temperature and not method.sampling_mask)


def no_reward_advice(settings: TrainSettings, metrics: Metrics) -> str:
    """Why no rollout of a step does better than another, and what to do about it."""
    if metrics["reward"]:
        return (
            "the rollouts that are compared all got the same reward. Use harder or more varied "
            "problems, or a higher --temperature."
        )
    golds = "tests" if settings.grading.grader == "code" else "gold answers"
    return "every reward is 0, and " + (
        _unreadable(metrics, 0.5, cut_off_is_read=bool(settings.sampling.force_answer))
        or f"every answer is wrong. If `egrsd data` shows the right {golds}, the problems are "
        "too hard to learn from rewards. Start with --method sft or opsd, which need none, or with "
        "easier problems."
    )


def _unreadable(metrics: Metrics, least: float, *, cut_off_is_read: bool) -> str | None:
    """What to say if at least this share of the rollouts give the grader nothing to read."""
    if metrics["truncated"] >= least and not cut_off_is_read:
        remedy = "--max-completion-length, or have them answer with --force-answer 16"
        if "episode/turns" in metrics:
            remedy = _episode_limit(metrics)
        share = f"{metrics['truncated']:.0%} of the rollouts"
        return f"{share} were cut off before their end. Raise {remedy}."
    if metrics.get("unanswered", 0) >= least:
        return (
            f"{metrics['unanswered']:.0%} of the rollouts have no answer in a form that the "
            "grader reads. Look at rollouts.jsonl. Teach the form with a few steps of "
            "--method sft, or read the model's own with a --reward-function."
        )
    return None


def _episode_limit(metrics: Metrics) -> str:
    """The flag that cut most episodes off."""
    shares = {
        "--max-completion-length": metrics["episode/token_limit"],
        "--max-turns": metrics["episode/turn_limit"],
        "--tool-timeout": metrics["episode/silent_user"],
    }
    shares["--max-turn-tokens"] = metrics["truncated"] - sum(shares.values())
    return max(shares, key=shares.__getitem__)


class Health:
    def __init__(self, settings: TrainSettings, dtype: str) -> None:
        self._settings, self._method, self._dtype = settings, settings.method, dtype
        self._warned_at: dict[str, int] = {}
        self._flat_steps = self._flat_rollouts = self._steps = 0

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
        flat = self._is_flat(result, last)
        found = {
            # A model that is harmed also fails in every other way, which would mislead.
            "rewards": None if metrics.get("harmed") else self._rewards(result, metrics, flat),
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
        if flat:
            return f"the rewards give no signal: {no_reward_advice(self._settings, metrics)}"
        if self._flat_steps:
            return None
        rollouts = result.batch.summaries
        rewarded_when_cut = any(r and not rollouts[i].finished for i, r in result.rewards.items())
        # A reward function may well read a cut-off text.
        is_read = self._settings.sampling.force_answer or self._settings.grading.custom
        return _unreadable(metrics, 0.9, cut_off_is_read=bool(is_read or rewarded_when_cut))

    def _cut_mass(self, metrics: Metrics) -> str | None:
        if self._steps or not could_mask(self._settings) or metrics["kept_mass"] >= LEAST_KEPT_MASS:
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
            why = _NO_HINDSIGHT if self._method.spec.context == "hindsight" else NO_REFERENCE
            return f"no rollout had a reference, so the teacher taught nothing. {why}"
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

    def _of_episodes(self, metrics: Metrics) -> dict[str, str]:
        found, calls = {}, metrics["episode/tool_calls"]
        if metrics["episode/token_limit"] >= _MOST:
            found["episodes"] = (
                f"{metrics['episode/token_limit']:.0%} of the episodes ran out of tokens. "
                "--max-completion-length covers all of their turns and replies, so raise it."
            )
        if self._settings.episodes.tools and not calls and not self._steps:
            found["calls"] = (
                "no episode called a tool. --dry-run shows how the model is told of them."
            )
        if calls and metrics["episode/timeouts"] >= _MOST * calls:
            found["timeouts"] = "nearly every call of a tool passed --tool-timeout."
        return found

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
        found |= self._of_episodes(metrics) if "episode/turns" in metrics else {}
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
                "--steps-per-generation, --max-lag or --learning-rate."
            )
        if self._settings.grading.lenient and self._method.spec.baseline and not self._steps:
            found["lenient"] = (
                "--lenient rewards a right number anywhere in a completion, so the model can "
                "learn to restate the question or to list guesses. Train without it."
            )
        return found
