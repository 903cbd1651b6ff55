"""The signs of harm, each read from the lines of `metrics.jsonl` alone.

So a resumed run's guard is rebuilt by reading that file again, and no checkpoint holds its state.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.training.guard.shifts import History, Level, Shift, standard_errors

Metrics = Mapping[str, Any]

NO_SIGNAL_STEPS = 5
_REWARD_FALL = 0.25  # of the earlier reward, and at least half of a standard deviation
_KEPT_MASS_FALL, _ENTROPY_RISE, _CUT_OFF_RISE = 0.15, 2.0, 0.3
# These have no logged spread, so a rollout's standard deviation is assumed.
_ENTROPY_STD, _LENGTH_STD = 1.5, 0.75  # in nats, and as a share of the mean length
_WITHDRAWAL_STEPS = 10  # before which a rise in the reward cannot clear a teacher
_TEACHER_Z = 3  # the teacher is checked only once
_DRIFTS = {
    "ordinary_kl": "ordinary questions",
    "retain_kl": "the prompts of --retain",
    "base_kl": "its own rollouts, whose reward has not risen",
}


@dataclass(frozen=True)
class Reading:
    """How strongly a sign shows at a step. At a `severity` of 1 or more, it is harm."""

    severity: float = 0.0
    evidence: str = ""


class Sign(Protocol):
    """One kind of harm."""

    cause: str

    def read(self, metrics: Metrics) -> Reading:
        """Take in the next step."""


class _Levels:
    """A step's metrics, each with its spread and the number of values behind it."""

    def __init__(self, settings: TrainSettings) -> None:
        self._problems = settings.batch.batch_size
        self._rollouts = self._problems * settings.method.spec.group_size

    def reward(self, metrics: Metrics) -> Level | None:
        """Over problems, since the rollouts of one problem succeed and fail together."""
        if metrics.get("reward_std") is None:
            return None
        graded = max(self._problems * metrics["graded"], 1)
        return Level(metrics["reward"], metrics["reward_std"] ** 2, graded)

    def amount(self, metrics: Metrics, name: str, std: float) -> Level | None:
        """Of a metric with this standard deviation between rollouts."""
        mean = metrics.get(name)
        return None if mean is None else Level(mean, std**2, self._count(metrics))

    def share(self, metrics: Metrics, name: str) -> Level | None:
        """Of a metric from 0 to 1, with the largest variance that its mean allows."""
        mean = metrics.get(name)
        return None if mean is None else Level(mean, abs(mean * (1 - mean)), self._count(metrics))

    def _count(self, metrics: Metrics) -> float:
        return min(self._rollouts * (1 - metrics.get("advantage/skipped", 0)), self._problems)


def _reward_fall(before: Level, after: Level) -> float:
    least = max(_REWARD_FALL * abs(before.mean), 0.5 * before.variance**0.5, 1e-9)
    return (before.mean - after.mean) / least


class _Progress:
    """Whether the reward has clearly risen."""

    def __init__(self, settings: TrainSettings) -> None:
        self._levels, self._rewards = _Levels(settings), History()

    def add(self, metrics: Metrics) -> None:
        if (level := self._levels.reward(metrics)) is not None:
            self._rewards.add(level)

    def since(self, steps: int, errors: float = 2) -> bool:
        """By so many standard `errors`, above the level that it had so many steps ago."""
        steps = min(steps, len(self._rewards) - 1)
        if steps < 1:
            return False
        earlier = self._rewards.latest(max(steps, 5), before=steps)
        return standard_errors(earlier, self._rewards.latest(min(steps, 10))) > errors

    def since_start(self, errors: float = 2) -> bool:
        count = len(self._rewards)
        return self.since(max(count - 5, count // 2), errors)


class Collapse:
    """The reward falls, or the model's distribution spreads out into noise."""

    cause = "collapse"

    def __init__(self, settings: TrainSettings) -> None:
        self._levels = _Levels(settings)
        self._reward = Shift(_reward_fall)
        self._mass = Shift(lambda before, after: (before.mean - after.mean) / _KEPT_MASS_FALL)
        self._entropy = Shift(lambda before, after: (after.mean - before.mean) / _ENTROPY_RISE)

    def read(self, metrics: Metrics) -> Reading:
        self._reward.add(self._levels.reward(metrics))
        self._mass.add(self._levels.share(metrics, "kept_mass"))
        self._entropy.add(self._levels.amount(metrics, "student_entropy", _ENTROPY_STD))
        wording = {
            self._reward: "the reward fell from {:.2g} to {:.2g}",
            self._mass: "the probability that the sampler keeps fell from {:.0%} to {:.0%}",
            self._entropy: "its entropy rose from {:.1f} to {:.1f} nats",
        }
        moves = [
            t.format(s.before.mean, s.after.mean) for s, t in wording.items() if s.severity >= 1
        ]
        severity = max(shift.severity for shift in wording)
        return Reading(severity, f"the model is collapsing: {', and '.join(moves)}")


class RunawayLength:
    """Rollouts double in length or run into the cap, and the reward gains nothing by it."""

    cause = "runaway length"

    def __init__(self, settings: TrainSettings) -> None:
        self._levels, self._progress = _Levels(settings), _Progress(settings)
        self._samples = settings.method.spec.samples
        self._length = Shift(lambda before, after: after.mean / before.mean - 1)
        self._cut_off = Shift(lambda before, after: (after.mean - before.mean) / _CUT_OFF_RISE)

    def read(self, metrics: Metrics) -> Reading:
        if not self._samples:
            return Reading()
        std = _LENGTH_STD * (metrics.get("completion_length") or 0)
        self._length.add(self._levels.amount(metrics, "completion_length", std))
        self._cut_off.add(self._levels.share(metrics, "truncated"))
        self._progress.add(metrics)
        for shift in (self._length, self._cut_off):
            if shift.severity >= 1 and self._progress.since(shift.age):
                shift.accept()
        shift, text = self._length, "their mean went from {:.0f} to {:.0f} tokens"
        if self._cut_off.severity > shift.severity:
            shift, text = self._cut_off, "the share that is cut off went from {:.0%} to {:.0%}"
        moved = text.format(shift.before.mean, shift.after.mean)
        return Reading(shift.severity, f"the rollouts' length is running away: {moved}")


class Drift:
    """The model moves far from the base where it should not, or with nothing to show for it.

    A divergence is meant to move it on its own rollouts, often long before any reward follows. So
    those count only in a reward method.
    """

    cause = "drift"

    def __init__(self, settings: TrainSettings) -> None:
        self._limit, self._progress = settings.loop.max_drift, _Progress(settings)
        self._starts_at_base = not settings.model.adapter
        self._follows_rewards = bool(settings.method.spec.baseline)
        self._first: dict[str, float] = {}
        self._moved, self._is_over = dict.fromkeys(_DRIFTS, 0.0), False

    def read(self, metrics: Metrics) -> Reading:
        for name in (name for name in _DRIFTS if metrics.get(name) is not None):
            self._first.setdefault(name, 0.0 if self._starts_at_base else metrics[name])
            self._moved[name] = metrics[name] - self._first[name]
        moved = dict(self._moved)
        self._progress.add(metrics)
        if self._progress.since_start() or not self._follows_rewards:
            del moved["base_kl"]
        name = max(moved, key=moved.__getitem__)
        severity = moved[name] / self._limit if self._limit else 0.0
        was_over, self._is_over = self._is_over, severity >= 1
        return Reading(
            # --retain often pulls one step's overshoot straight back.
            severity if was_over or severity >= 2 else min(severity, 0.99),
            f"the model has drifted from the base by {moved[name]:.1f} nats a token on "
            f"{_DRIFTS[name]}",
        )


class NoSignal:
    """Several steps in a row have nothing to learn from, and not because all is solved."""

    cause = "no signal"

    def __init__(self, settings: TrainSettings) -> None:
        self._method, self._steps = settings.method.spec, 0
        self._rollouts = settings.batch.batch_size * self._method.group_size

    def read(self, metrics: Metrics) -> Reading:
        self._steps = self._steps + 1 if self._is_empty(metrics) else 0
        lack = "no rollout did better than another"
        if not self._method.baseline:
            lack = "no rollout had a reference"
        severity = self._steps and 0.5 + 0.5 * self._steps / NO_SIGNAL_STEPS
        return Reading(severity, f"there is no signal: in {self._steps} steps {lack}")

    def _is_empty(self, metrics: Metrics) -> bool:
        if not self._method.baseline:
            return metrics.get("no_reference") == 1 and not metrics.get("accuracy")
        if metrics.get("accuracy"):
            return False
        if self._method.baseline == "group" or metrics.get("reward") is None:
            return metrics.get("advantage/zero") == 1
        return metrics.get("reward_std") == 0 and (self._rollouts > 1 or not metrics["reward"])


class WorseTeacher:
    """A divergence copies its teacher, which at step 1 scored clearly below the student.

    The decline that follows can be too slow to show in the reward for many steps. The finding is
    withdrawn for good if the reward rises all the same.
    """

    cause = "worse teacher"

    def __init__(self, settings: TrainSettings) -> None:
        self._progress, self._reading = _Progress(settings), Reading()

    def read(self, metrics: Metrics) -> Reading:
        if (z := metrics.get("teacher_check/z")) is not None:
            teacher, student = (metrics[f"teacher_check/{side}"] for side in ("teacher", "student"))
            fall = (student - teacher) / max(_REWARD_FALL * abs(student), 1e-9)
            self._reading = Reading(
                float(min(fall, -z / _TEACHER_Z) >= 1),
                "the teacher is worse than the student, who is trained to copy it: on the same "
                f"problems it scored {teacher:.2g} against {student:.2g}",
            )
        self._progress.add(metrics)
        if metrics["step"] >= _WITHDRAWAL_STEPS and self._progress.since_start(_TEACHER_Z):
            self._reading = Reading()
        return self._reading


SIGNS = (WorseTeacher, NoSignal, Collapse, RunawayLength, Drift)  # causes before their effects
