"""Tells a change in the level of a noisy metric from chance.

A fall or a rise counts only if it is 4.5 standard errors. The latest steps, over spans from 1 to
256, are compared with those just before them and with the best stretch of 512 problems.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import fmean, stdev

# Every step is tested over several spans, so this is far above the usual two standard errors.
CLEAR_Z = 4.5
_SPANS = (1, 2, 3, 4, 5, 8, 12, 16, 24, 32, 64, 128, 256)  # in steps
_BEST_VALUES = 512  # in the best stretch, which must be too long to owe much to luck
_RECOVERY_STEPS, _RECOVERY_VALUES = 5, 64  # a recovery lasts for at least both


@dataclass(frozen=True)
class Level:
    """The mean and the variance of `count` independent values."""

    mean: float
    variance: float
    count: float


def standard_errors(one: Level, other: Level) -> float:
    """How far `other` lies above `one`, in standard errors of the difference.

    The variance is that of an even mix of the two. Pooled by their counts, it would make a few
    failures after a long run of successes look far rarer than they are.
    """
    variance = (one.variance + other.variance) / 2 + (one.mean - other.mean) ** 2 / 4
    error = math.sqrt(variance * (1 / one.count + 1 / other.count))
    return (other.mean - one.mean) / error if error > 1e-9 else 0.0


def paired_standard_errors(one: Sequence[float], other: Sequence[float]) -> float:
    """The same for paired values. A few gaps that happen to be equal do not make it certain."""
    gaps = [b - a for a, b in zip(one, other, strict=True)]
    spread = max(stdev(gaps), abs(fmean(gaps)) / 2)
    return fmean(gaps) * math.sqrt(len(gaps)) / spread if spread else 0.0


class History:
    """The levels of a run's steps, any stretch of which is pooled in constant time."""

    def __init__(self) -> None:
        self._totals = [(0.0, 0.0, 0.0)]  # so far: of the counts, the values and their squares

    def __len__(self) -> int:
        return len(self._totals) - 1

    def add(self, level: Level) -> None:
        count, total, squares = self._totals[-1]
        squares += level.count * (level.variance + level.mean**2)
        self._totals.append((count + level.count, total + level.count * level.mean, squares))

    def latest(self, steps: int, before: int = 0) -> Level:
        """Of the last `steps` steps, or of those that end `before` steps earlier."""
        end = len(self) - before
        first, last = self._totals[max(end - steps, 0)], self._totals[end]
        count, total, squares = (b - a for a, b in zip(first, last, strict=True))
        return Level(total / count, max(squares / count - (total / count) ** 2, 0.0), count)


class Shift:
    """Watches one metric for a move in a bad direction that is both large and clear.

    `size(before, after)` is the move as a multiple of the smallest that matters, and is negative
    for a move in the good direction. The latest steps, over spans of many lengths, are compared
    with those just before them and with the best long stretch. So a crash shows at once, and a
    slow decline shows too.
    """

    def __init__(self, size: Callable[[Level, Level], float]) -> None:
        self._size, self._history = size, History()
        self._best: tuple[Level, int] | None = None  # with the step at which that stretch ended
        self._shifted_for = 0  # steps
        self.severity = 0.0  # at 1 or more, the metric has shifted
        self.before = self.after = Level(math.nan, 0.0, 1)  # the levels that give `severity`
        self.age = 0  # steps since those of `before`

    def add(self, level: Level | None) -> None:
        """Take in a step. One with no value changes nothing."""
        if level is None or not math.isfinite(level.mean + level.variance):
            return
        self._history.add(level)
        if self.severity < 1:
            self._compare()
            return
        # The level that it fell from is kept, or a ruined model would become the new normal.
        self._shifted_for, self.age = self._shifted_for + 1, self.age + 1
        steps = max(self._steps_for(_RECOVERY_VALUES), _RECOVERY_STEPS)
        self.after = self._history.latest(min(steps, self._shifted_for + 1))
        if self._shifted_for + 1 >= steps and self._size(self.before, self.after) < 0.5:
            self.accept()

    def accept(self) -> None:
        """Take the present level as the normal one, and forget the earlier."""
        self._history, self._best, self.severity, self._shifted_for = History(), None, 0.0, 0
        self._history.add(self.after)

    def _compare(self) -> None:
        history, self.severity = self._history, 0.0
        spans = [span for span in _SPANS if span < len(history)]
        for span in spans:
            for steps in (max(span, 3), 3 * span + 5):
                self._consider(history.latest(steps, span), history.latest(span), span)
        if self._best and self.severity < 1:
            age = len(history) - self._best[1]
            for span in (span for span in spans if span <= age):  # only what came after it
                self._consider(self._best[0], history.latest(span), age)
        recent = history.latest(self._steps_for(_BEST_VALUES))
        is_best = not self._best or self._size(self._best[0], recent) <= 0
        if is_best and recent.count >= _BEST_VALUES:
            self._best = recent, len(history)

    def _consider(self, before: Level, after: Level, age: int) -> None:
        clarity = abs(standard_errors(before, after)) / CLEAR_Z
        if (severity := min(self._size(before, after), clarity)) > self.severity:
            self.severity, self.before, self.after, self.age = severity, before, after, age

    def _steps_for(self, values: int) -> int:
        return math.ceil(
            values * len(self._history) / self._history.latest(len(self._history)).count
        )
