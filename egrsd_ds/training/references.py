"""What the teacher is shown for each rollout of a step."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from egrsd_ds.config.methods import MethodSettings
from egrsd_ds.config.reasoning import ReasoningMarks
from egrsd_ds.data.problem import Problem
from egrsd_ds.rewards.verdict import Verdict


@dataclass(frozen=True)
class Reference:
    """A text that the teacher takes for a correct solution, or else feedback on an attempt."""

    solution: str = ""
    feedback: str = ""


def given_reference(context: str | None, problem: Problem) -> Reference | None:
    """One that comes with the problem. None if it has none of this kind."""
    if context != "answer":
        return Reference(problem.solution)
    if not problem.answer:
        return None
    # A reward function, for which the row is kept, need not know of boxes.
    return Reference(problem.answer if problem.row else f"\\boxed{{{problem.answer}}}")


def earned_reference(
    index: int,
    texts: Sequence[str],
    verdicts: Mapping[int, Verdict],
    settings: MethodSettings,
    marks: ReasoningMarks,
) -> Reference | None:
    """The group's first other rollout that scored enough, or else this one's own feedback."""
    size = settings.group_size or 1
    start = index - index % size
    for other in range(start, start + size) if settings.sibling_score is not None else ():
        verdict = verdicts.get(other)
        if other != index and verdict and verdict.score >= (settings.sibling_score or 0):
            text = texts[other] if settings.sibling_reasoning else marks.split(texts[other])[1]
            if text.strip():
                return Reference(text)
    if settings.feedback_template and index in verdicts and verdicts[index].feedback.strip():
        return Reference(feedback=verdicts[index].feedback)
    return None
