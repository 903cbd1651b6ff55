"""Stops a run before it trains on rewards that are 0 only because the grading failed."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

from egrsd_ds.errors import RunError
from egrsd_ds.rewards.verdict import FAILED, Verdict, nothing_graded

_CAUSES = {
    "timeout": "passed --grade-timeout",
    "memory": "passed --grade-memory-mb",
    "error": "crashed",
}


@dataclass
class GradingWatch:
    """Is shown each step's verdicts on every rank, before anything is learnt from them."""

    allowed: int | None = None  # steps in a row with nothing graded; None allows any number
    _steps: int = 0
    _has_worked: bool = False

    def __call__(self, step: int, verdicts: Mapping[int, Verdict]) -> None:
        statuses = Counter(verdict.status for verdict in verdicts.values())
        self._has_worked |= statuses["graded"] > 0
        self._steps = self._steps + 1 if nothing_graded(statuses.elements()) else 0
        is_chance = self._has_worked and self._steps == len(verdicts) == 1
        if self.allowed is None or self._steps <= self.allowed or is_chance:
            return
        causes = ", ".join(f"{statuses[s]} {_CAUSES[s]}" for s in FAILED if statuses[s])
        error = RunError(
            f"Every grading of step {step} failed ({causes}), so it would train on zeros. Raise "
            "the limit, or mend the reward. If 0 is the right reward for such rollouts, raise "
            "--max-ungraded-steps."
        )
        error.on_every_rank = True
        raise error
