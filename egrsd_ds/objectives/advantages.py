"""Direction: rewards to one advantage for each rollout."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass

WARMUP_BASELINE = 0.5
STD_FLOOR = 0.01


@dataclass(frozen=True)
class RewardStatistics:
    """Welford's running count, mean and sum of squared deviations."""

    count: int = 0
    mean: float = 0.0
    squares: float = 0.0

    @property
    def std(self) -> float:
        return max(math.sqrt(self.squares / max(self.count, 1)), STD_FLOOR)

    def including(self, rewards: Sequence[float]) -> "RewardStatistics":
        count, mean, squares = self.count, self.mean, self.squares
        for reward in rewards:
            count += 1
            deviation = reward - mean
            mean += deviation / count
            squares += deviation * (reward - mean)
        return RewardStatistics(count, mean, squares)


def running_advantages(
    rewards: Sequence[float | None], earlier: RewardStatistics, *, warming_up: bool
) -> list[float]:
    """A = (r − mean) / std over all earlier steps, or r − 0.5 until those can be trusted.

    Here and in a group, a rollout with no reward has the advantage 0.
    """
    if warming_up or earlier.count == 0:
        return _standardised(rewards, WARMUP_BASELINE, 1)
    return _standardised(rewards, earlier.mean, earlier.std)


def group_advantages(rewards: Sequence[float | None], group_size: int) -> list[float]:
    """Each reward standardised among the `group_size` consecutive rollouts of its problem."""
    advantages = []
    for start in range(0, len(rewards), group_size):
        group = rewards[start : start + group_size]
        known = [reward for reward in group if reward is not None] or [0.0]
        mean, std = statistics.mean(known), max(statistics.pstdev(known), STD_FLOOR)
        advantages += _standardised(group, mean, std)
    return advantages


def _standardised(rewards: Sequence[float | None], mean: float, std: float) -> list[float]:
    return [0.0 if reward is None else (reward - mean) / std for reward in rewards]
