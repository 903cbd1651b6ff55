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
# These have no logged spread, so a rollout's standard deviation is taken to be at most this.
_KEPT_MASS_STD, _ENTROPY_STD, _LENGTH_STD = 0.15, 1.0, 0.75  # the last is a share of the mean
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

    def other(self, metrics: Metrics, name: str, std: float) -> Level | None:
        if metrics.get(name) is None:
            return None
        measured = self._rollouts * (1 - metrics.get("advantage/skipped", 0))
        return Level(metrics[name], std**2, min(measured, self._problems))


def _reward_fall(before: Level, after: Level) -> float:
    least = max(_REWARD_FALL * abs(before.mean), 0.5 * before.variance**0.5, 1e-9)
    return (before.mean - after.mean) / least


class _Progress:
    """Whether the reward is clearly above that of the run's first steps."""

    def __init__(self, settings: TrainSettings) -> None:
        self._levels = _Levels(settings)
        self._rewards = History()

    def including(self, metrics: Metrics) -> bool:
        if (level := self._levels.reward(metrics)) is not None:
            self._rewards.add(level)
        half = len(self._rewards) // 2
        if not half:
            return False
        first = self._rewards.latest(5, before=len(self._rewards) - min(half, 5))
        return standard_errors(first, self._rewards.latest(min(half, 10))) > 2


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
        self._mass.add(self._levels.other(metrics, "kept_mass", _KEPT_MASS_STD))
        self._entropy.add(self._levels.other(metrics, "student_entropy", _ENTROPY_STD))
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
        if not self._samples or None in (
            metrics.get("completion_length"),
            metrics.get("truncated"),
        ):
            return Reading()
        length, share = metrics["completion_length"], metrics["truncated"]
        self._length.add(self._levels.other(metrics, "completion_length", _LENGTH_STD * length))
        self._cut_off.add(self._levels.other(metrics, "truncated", (share * (1 - share)) ** 0.5))
        if self._progress.including(metrics):
            return Reading()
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
        self._moved = dict.fromkeys(_DRIFTS, 0.0)

    def read(self, metrics: Metrics) -> Reading:
        for name in (name for name in _DRIFTS if metrics.get(name) is not None):
            self._first.setdefault(name, 0.0 if self._starts_at_base else metrics[name])
            self._moved[name] = metrics[name] - self._first[name]
        moved = dict(self._moved)
        if self._progress.including(metrics) or not self._follows_rewards:
            del moved["base_kl"]
        name = max(moved, key=moved.__getitem__)
        return Reading(
            moved[name] / self._limit if self._limit else 0.0,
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

    The decline that follows can be too slow to show in the reward for many steps.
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
        return Reading() if self._progress.including(metrics) else self._reading


SIGNS = (WorseTeacher, NoSignal, Collapse, RunawayLength, Drift)  # causes before their effects
