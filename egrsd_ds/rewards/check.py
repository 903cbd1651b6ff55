"""`egrsd data --check`: finds the rows on which the built-in reward would mean nothing."""

import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass

from egrsd_ds.config.reward import GradingSettings
from egrsd_ds.rewards.changes import changed_answers
from egrsd_ds.rewards.choices import gold_choice
from egrsd_ds.rewards.extract import boxed_answer
from egrsd_ds.rewards.grader import Gradable, Grader
from egrsd_ds.rewards.notation import as_quantity, is_prose, tidy
from egrsd_ds.rewards.structure import items, sides
from egrsd_ds.rewards.units import TEXT
from egrsd_ds.rewards.verdict import Verdict

_AT_ONCE = 256
_WORDS_OF_A_SENTENCE = 4


@dataclass(frozen=True)
class Fault:
    number: int  # of the problem among those given, from 1
    gold: str
    reason: str


def check_golds(
    problems: Sequence[Gradable],
    settings: GradingSettings | None = None,
    show: Callable[[int, str], None] = lambda done, note: None,
) -> Iterator[Fault]:
    """Grades each gold against itself and against a changed copy."""
    numbered = enumerate(problems, start=1)
    with Grader(settings or GradingSettings()) as grader:
        while batch := list(itertools.islice(numbered, _AT_ONCE)):
            trials = [_trials(problem, grader) for _, problem in batch]
            for (number, problem), (own, changed) in zip(batch, trials, strict=True):
                if reason := _reason(problem, own.result(), changed.result()):
                    yield Fault(number, problem.answer, reason)
                show(number, "")


def _trials(problem: Gradable, grader: Grader) -> tuple[Future[Verdict], Future[Verdict]]:
    gold = boxed_answer(problem.answer) or problem.answer
    changed = next(changed_answers(gold, getattr(problem, "options", ())))
    own, other = (grader.submit(rf"\boxed{{{answer} }}", problem) for answer in (gold, changed))
    return own, other


def _reason(problem: Gradable, own: Verdict, changed: Verdict) -> str | None:
    for verdict in (own, changed):
        if verdict.status not in ("graded", "unanswered"):
            return f"its grading fails ({verdict.status})"
    if not own.correct:
        return "it is rejected as its own answer"
    if changed.correct:
        return f"the changed answer {changed.answer!r} is accepted too"
    if _is_sentence(own.answer or "") and not gold_choice(problem.answer):
        return "it is a sentence, which only the same words would match"
    return None


def _is_sentence(gold: str) -> bool:
    terms = [as_quantity(term)[0] for item in items(tidy(gold)) for term in sides(item)[0]]
    prose = re.sub(
        rf"{TEXT}|\\(?:begin|end)\{{\w+\}}|\\[a-zA-Z]+", " ", " ".join(filter(is_prose, terms))
    )
    return len(re.findall(r"[^\W\d_]{2,}", prose)) >= _WORDS_OF_A_SENTENCE
