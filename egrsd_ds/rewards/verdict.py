"""The outcome of one grading."""

from dataclasses import dataclass
from typing import Self

# Raise it whenever a rule changes a verdict. What was stored without a version has the first.
GRADER_VERSION = 2
FIRST_GRADER_VERSION = 1


@dataclass(frozen=True)
class Verdict:
    """`status` is graded, unanswered, timeout, memory or error; all but the first score 0."""

    score: float
    correct: bool
    answer: str | None  # as extracted from the completion
    status: str
    detail: str = ""  # why a grading was killed or failed
    feedback: str = ""  # what a reward function returned with its score

    @classmethod
    def of(cls, score: float, answer: str | None) -> Self:
        """The verdict of a grading that ran to its end."""
        return cls(score, score >= 1, answer, "graded")
