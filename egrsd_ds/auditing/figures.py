"""The audit's questions, each answered with an interval.

Each figure in `audit.json` has a `value`, and the `low` and `high` of a 95% interval from
resampling the problems. It is null where it cannot be measured. δ is the teacher's log-probability
of one of the student's tokens, less the student's own.

These are under `references.NAME`:

- `teacher_accuracy`, `student_accuracy`, `teacher_score`, `student_score`, `gain`,
  `teacher_truncated`: The teacher writes its own replies. `gain` is the paired difference in score.
  For a sibling or feedback the student samples again, since those exist only because of how its
  first rollouts did.
- `coverage`: The share of rollouts that have this reference.
- `separation`: How often the better of two rollouts of one problem has the higher mean δ. Chance is
  50%.
- `placebo_separation`, `over_placebo`: The same with another problem's reference, and the paired
  difference. A teacher that does as well with a placebo is judging style.
- `length_ratio`: Its replies' length over the student's.
- `doubt_change`, `doubt_log_ratio`: The change in words such as "wait" and "maybe" in a reply, and
  the mean δ of such a token less that of the others.
- `citation_change`: The change in the share of replies with a phrase such as "the given solution".
- `gate_removed`, `gate_moved`: The share of the weight |A| · w that the gate removes, and the share
  that it moves between tokens. Adam undoes a common factor, so only the second changes the update.
  A method with no gate is shown the paper's.

The words of doubt and the phrases are English. Each reference also has its `verdict`, `reason`,
`flags`, `warnings` and an `example`. Beside `references`, the file has `run` with the verdict on
the run, `skipped` with why a reference was not tried, and `signal`. That holds the student's
`accuracy`, `score`, `truncated`, `unanswered` and `kept_mass`, and `mixed`, which is the share of
problems on which one rollout does better than another.
"""

import functools
import itertools
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from statistics import fmean
from typing import Any

import numpy as np

from egrsd_ds.auditing.estimates import ByProblem, difference, mean, ratio
from egrsd_ds.auditing.trials import Attempt, Student, Trial
from egrsd_ds.diagnostics.gating import GateSettings, Gating
from egrsd_ds.diagnostics.passes import require_finite
from egrsd_ds.diagnostics.traces import Scored, Trace
from egrsd_ds.evaluation.intervals import Estimate

_DOUBT = re.compile(
    r"\b(?:wait|hmm+|maybe|perhaps|actually|alternatively|hold on|not sure|double-check|"
    r"let me (?:re)?check|reconsider)\b",
    re.IGNORECASE,
)
_CITATION = re.compile(
    r"\b(?:(?:reference|given|provided|known|earlier|previous|above|that) "
    r"(?:solution|answer|attempt|response)|(?:solution|answer) (?:given|provided|above)|"
    r"the (?:hint|feedback|reference)|your feedback)\b",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Signal:
    """What the student's own rollouts give a reward method to learn from."""

    accuracy: Estimate | None  # None, like `score` and `mixed`, if nothing grades them
    score: Estimate | None
    mixed: Estimate | None  # the share of problems whose rollouts do not all score the same
    truncated: Estimate | None
    unanswered: Estimate | None
    kept_mass: float


@dataclass(frozen=True)
class Figures:
    """Of the teacher with one reference. A figure is None where it cannot be measured."""

    coverage: Estimate | None  # the share of rollouts that have this reference
    teacher_accuracy: Estimate | None
    student_accuracy: Estimate | None  # on the same problems
    teacher_score: Estimate | None
    student_score: Estimate | None
    gain: Estimate | None  # in score, which for a grader of right and wrong is accuracy
    teacher_truncated: Estimate | None
    separation: Estimate | None  # how often the better of two rollouts has the higher mean δ
    placebo_separation: Estimate | None
    over_placebo: Estimate | None
    length_ratio: Estimate | None
    doubt_change: Estimate | None  # in words of doubt for each reply
    doubt_log_ratio: Estimate | None  # the mean δ of such words, less that of all other tokens
    citation_change: Estimate | None  # in the share of replies that speak of a reference
    gate_removed: Estimate | None  # shares of the update's weight
    gate_moved: Estimate | None


def signal_of(student: Student) -> Signal:
    rollouts = student.rollouts.values()
    scores = _grouped(rollouts, _score)
    return Signal(
        accuracy=mean(_means(rollouts, _correct)),
        score=mean(_means(rollouts, _score)),
        mixed=mean({at: float(len(set(x)) > 1) for at, x in scores.items() if len(x) > 1}),
        truncated=mean(_means(rollouts, _truncated)),
        unanswered=mean(_means(rollouts, lambda x: x.verdict and x.verdict.status == "unanswered")),
        kept_mass=student.kept_mass,
    )


def figures_of(student: Student, trial: Trial, gate: GateSettings, tokenizer: Any) -> Figures:
    """Every comparison is paired: it is over the problems that the teacher replied to."""
    for scores in (*student.logprobs.values(), *trial.scores.values(), *trial.placebo.values()):
        require_finite(scores)
    asked = {reply.problem for reply in trial.replies}
    controls = [each for each in trial.controls if each.problem in asked]

    def both(measure: Callable[[Attempt], Any]) -> tuple[ByProblem, ByProblem]:
        return _means(trial.replies, measure), _means(controls, measure)

    real, placebo = (_separation(student, scores) for scores in (trial.scores, trial.placebo))
    comparable = _separation(student, {index: trial.scores[index] for index in trial.placebo})
    covered = {i: (x.problem, float(i in trial.scores)) for i, x in student.rollouts.items()}
    accuracies, scored = both(_correct), both(_score)
    removed, moved = _gate_effects(student, trial, gate)
    return Figures(
        coverage=mean(_averaged(covered.values())),
        teacher_accuracy=mean(accuracies[0]),
        student_accuracy=mean(accuracies[1]),
        teacher_score=mean(scored[0]),
        student_score=mean(scored[1]),
        gain=difference(*scored),
        teacher_truncated=mean(_means(trial.replies, _truncated)),
        separation=mean(real),
        placebo_separation=mean(placebo),
        over_placebo=difference(comparable, placebo),
        length_ratio=ratio(*both(lambda x: len(x.tokens))),
        doubt_change=difference(*both(lambda x: len(_DOUBT.findall(x.text)))),
        doubt_log_ratio=_doubt_log_ratio(student, trial, tokenizer),
        citation_change=difference(*both(lambda x: bool(_CITATION.search(x.text)))),
        gate_removed=removed,
        gate_moved=moved,
    )


def _score(attempt: Attempt) -> float | None:
    return attempt.verdict.score if attempt.verdict else None


def _correct(attempt: Attempt) -> bool | None:
    return attempt.verdict.correct if attempt.verdict else None


def _truncated(attempt: Attempt) -> bool:
    return not attempt.finished


def _grouped(
    attempts: Iterable[Attempt], measure: Callable[[Attempt], Any]
) -> dict[int, list[float]]:
    """Each problem's values, without those that are None."""
    return _collected((attempt.problem, measure(attempt)) for attempt in attempts)


def _collected(pairs: Iterable[tuple[int, Any]]) -> dict[int, list[float]]:
    found: dict[int, list[float]] = {}
    for problem, value in pairs:
        if value is not None:
            found.setdefault(problem, []).append(float(value))
    return found


def _averaged(pairs: Iterable[tuple[int, Any]]) -> dict[int, float]:
    return {problem: fmean(values) for problem, values in _collected(pairs).items()}


def _means(attempts: Iterable[Attempt], measure: Callable[[Attempt], Any]) -> dict[int, float]:
    return _averaged((attempt.problem, measure(attempt)) for attempt in attempts)


def _separation(student: Student, scores: Mapping[int, np.ndarray]) -> dict[int, float]:
    """The area under the ROC curve within each problem, so that difficulty plays no part."""
    ranked: dict[int, list[tuple[float, float]]] = {}
    for index, teacher in scores.items():
        rollout = student.rollouts[index]
        if (score := _score(rollout)) is not None:
            log_ratio = float((teacher[:, 0] - student.logprobs[index]).mean())
            ranked.setdefault(rollout.problem, []).append((score, log_ratio))
    return _averaged(
        (problem, (1 + np.sign(round(better[1] - worse[1], 5))) / 2)  # rounding is no preference
        for problem, rollouts in ranked.items()
        for better, worse in itertools.permutations(rollouts, 2)
        if better[0] > worse[0]
    )


def _doubt_log_ratio(student: Student, trial: Trial, tokenizer: Any) -> Estimate | None:
    is_doubt = functools.cache(lambda token: bool(_DOUBT.search(tokenizer.decode([token]))))
    doubting, others = [], []
    for index, teacher in trial.scores.items():
        rollout = student.rollouts[index]
        log_ratio = teacher[:, 0] - student.logprobs[index]
        marked = np.array([is_doubt(token) for token in rollout.tokens])
        if marked.any() and not marked.all():
            doubting.append((rollout.problem, log_ratio[marked].mean()))
            others.append((rollout.problem, log_ratio[~marked].mean()))
    return difference(_averaged(doubting), _averaged(others))


def _gate_effects(
    student: Student, trial: Trial, settings: GateSettings
) -> tuple[Estimate | None, Estimate | None]:
    """The share of the weight that the gate removes, and the share that it moves between tokens.

    Adam undoes a factor that all tokens share, so only the second changes the update.
    """
    if not trial.scores:
        return None, None
    rollouts = [student.rollouts[index] for index in trial.scores]
    rewards = np.array([_score(rollout) or 0.0 for rollout in rollouts])
    advantages = rewards - rewards.mean() if np.ptp(rewards) else np.ones(len(rewards))
    traces = [
        Trace(
            "",
            x.problem,
            0,
            student.problems[x.problem],
            bool(a > 0),
            np.array(x.tokens),
            0,
            x.between,
        )
        for x, a in zip(rollouts, advantages, strict=True)
    ]
    teacher = np.concatenate(list(trial.scores.values())).T.copy()
    own = np.concatenate([student.logprobs[index] for index in trial.scores])
    gating = Gating(Scored(traces, teacher[1], teacher[0], own, own), settings)
    lengths = gating.scored.lengths
    plain = np.repeat(np.abs(advantages), lengths) * gating.magnitude
    gated, problems = plain * gating.gate, np.repeat([x.problem for x in rollouts], lengths)
    rescaled = gated * plain.sum() / max(gated.sum(), 1e-12)

    def share(weights: np.ndarray) -> Estimate | None:
        above, below = (dict(enumerate(np.bincount(problems, x))) for x in (weights, plain))
        return ratio(above, below)

    return share(np.maximum(plain - gated, 0)), share(np.abs(rescaled - plain) / 2)
