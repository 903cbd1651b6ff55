"""The outcome of one grading.

Its status is one of these:

- `graded`: The answer was compared with the gold answer.
- `unanswered`: The completion has no answer by the rules above.
- `timeout`: It took longer than `--grade-timeout` (5 s).
- `memory`: The worker grew by more than `--grade-memory-mb` (1,024).
- `error`: There was no gold answer, the comparison failed, or the worker crashed twice.
"""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

# Raise it whenever a rule changes a verdict. What was stored without a version has the first.
GRADER_VERSION = 3
FIRST_GRADER_VERSION = 1
UNSCORED = "unscored"  # the status where none of --reward-funcs applies
FAILED = ("timeout", "memory", "error")  # the statuses that say nothing about the answer


def nothing_graded(statuses: Iterable[str]) -> bool:
    """Whether no grading ran to its end, and not mainly because the answers were missing."""
    counts = Counter(statuses)
    failed = sum(counts[status] for status in FAILED)
    return not counts["graded"] and failed >= max(counts["unanswered"], 1)


@dataclass(frozen=True)
class Verdict:
    """A completion's score, and how it came about.

    `status` is graded, unanswered, timeout, memory, error or unscored; all but the first score 0.
    """

    score: float
    correct: bool
    answer: str | None  # as extracted from the completion
    status: str
    detail: str = ""  # why a grading was killed or failed, or why code is wrong
    feedback: str = ""  # what a reward function returned with its score, or why code is wrong
    # With --reward-funcs: each function's value, and what they gave `log_metric` and `log_extra`.
    rewards: Mapping[str, float | None] = field(default_factory=dict)
    metrics: Mapping[str, float] = field(default_factory=dict)
    extra: Mapping[str, Any] = field(default_factory=dict)
    limit: str = ""  # the flag whose limit the reply's code passed, which made it wrong

    @classmethod
    def of(cls, score: float, answer: str | None) -> Self:
        """The verdict of a grading that ran to its end."""
        return cls(score, score >= 1, answer, "graded")
