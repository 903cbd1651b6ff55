"""The references that an audit can try, and the placebo for each.

- `solution`, `answer`: The written solution, or the gold answer. It is tried if some rows have one.
- `sibling`: Another rollout that was right, with or without its reasoning as the run's settings
  say. It is tried if some rollout is right.
- `sibling_reply`, `sibling_with_reasoning`: The other of those two forms. `sdpo` shows the reply
  alone. It is tried if the two differ.
- `feedback`: What the reward function said of the rollout. It is tried if it returns some.
- `hindsight`: What each turn of an episode caused. For its own attempt, the teacher sees the first
  of these. It is tried if something answers the model.
- `teacher_model`: The student's prompt, and it is another model. It is tried if `--teacher-model`
  is given.
- `context`: Only its system prompt and examples. It is tried if either is given.
- `sibling+feedback`, `concise`: What `sdpo` and `crisp` show. It is tried if the run uses it.
"""

import itertools
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace

from egrsd_ds.config.method_types import (
    HINDSIGHT_TEMPLATE,
    WITH_SIBLING,
    Distillation,
    Sdpo,
    TeacherMethod,
)
from egrsd_ds.config.prompts import TeacherPromptSettings
from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.training.batch import Batch
from egrsd_ds.training.references import Reference, earned_references, given_reference
from egrsd_ds.training.rollouts import RolloutWorker

References = Mapping[int, Reference | None]  # by rollout


@dataclass(frozen=True)
class Candidate:
    """One thing that the teacher could be shown."""

    name: str
    kind: str  # as --audit-references names it
    method: TeacherMethod  # one that shows it
    flags: str  # those of `train` that select it
    configured: bool = False  # it is the run's own


def candidates(
    settings: TrainSettings, wording: TeacherPromptSettings, size: int, only: Collection[str]
) -> list[Candidate]:
    """The run's own first. `size` is the number of rollouts for each problem."""
    run, found = settings.method.spec, list[Candidate]()
    usual = run if isinstance(run, TeacherMethod) else Distillation()
    has_no_feedback = run.context == "sibling+feedback" and not settings.grading.gives_feedback
    context = "sibling" if has_no_feedback else run.context
    for each in _all(settings, replace(usual, group_size=size), wording):
        same_text = each.method.sibling_reasoning == usual.sibling_reasoning
        if each.method.reference == context and same_text:
            found.insert(0, replace(each, configured=True))
        elif each.kind and (not only or each.kind in only):
            found.append(each)
    return found


def _all(
    settings: TrainSettings, usual: TeacherMethod, wording: TeacherPromptSettings
) -> Iterator[Candidate]:
    def candidate(name: str, kind: str, reference: str, whole: bool | None = None) -> Candidate:
        whole = usual.sibling_reasoning if whole is None else whole
        flags = f"--reference {reference}"
        if reference in WITH_SIBLING:
            flags += f" --sibling-reasoning {str(whole).lower()}"
        method = replace(usual, reference=reference, sibling_reasoning=whole)
        if (reference == "hindsight") != (usual.reference == "hindsight"):  # each has its wording
            own = HINDSIGHT_TEMPLATE if reference == "hindsight" else Sdpo().feedback_template
            method = replace(method, feedback_template=own)
        return Candidate(name, kind, method, flags)

    for name in ("solution", "answer", "sibling"):
        yield candidate(name, name, name)
    other = "sibling_reply" if usual.sibling_reasoning else "sibling_with_reasoning"
    yield candidate(other, "sibling", "sibling", not usual.sibling_reasoning)
    if settings.grading.gives_feedback:
        yield candidate("feedback", "feedback", "feedback")
    if settings.episodes.is_on or usual.reference == "hindsight":
        yield candidate("hindsight", "hindsight", "hindsight")
    if settings.method.teacher_model or wording.has_context:
        name = "teacher_model" if settings.method.teacher_model else "context"
        yield candidate(name, name, "none")
    # These two are tried only by a run that uses them.
    yield candidate("sibling+feedback", "", "sibling+feedback")
    yield replace(candidate("concise", "", "concise"), flags="--method crisp")


def is_sdpos_default(candidate: Candidate) -> bool:
    """Whether `--method sdpo` shows the teacher this, with no other flag."""
    method = candidate.method
    return method.reference in WITH_SIBLING and method.sibling_reasoning == Sdpo().sibling_reasoning


def references_of(candidate: Candidate, batch: Batch, worker: RolloutWorker) -> References:
    """What training would show for each rollout of the whole batch. Every rank must call this."""
    method = candidate.method
    if method.grades_first:
        marks = worker.prompts.student.marks
        found = earned_references(batch, worker.transcripts(batch), method, marks)
    elif method.reference in ("solution", "answer"):
        given = {i: given_reference(method.reference, x) for i, x in batch.problems.items()}
        found = {i: each if each and each.solution else None for i, each in given.items()}
    else:
        found = dict.fromkeys(batch.rollouts, Reference())
    return batch.world.union(found)


def placebos(references: References, size: int) -> References:
    """For each rollout, the reference of the next problem whose own differs from this problem's.

    A rollout gets none if it has no reference, or if all the others say the same.
    """
    by_problem: dict[int, list[Reference]] = {}
    for index, reference in references.items():
        if reference is not None:
            by_problem.setdefault(index // size, []).append(reference)
    order, swapped = list(by_problem), {}
    for at, problem in enumerate(order):
        later = (by_problem[other][0] for other in (*order[at + 1 :], *order[:at]))
        swapped[problem] = next((x for x in later if x not in by_problem[problem]), None)
    return {i: own and _in_place_of(own, swapped[i // size]) for i, own in references.items()}


def _in_place_of(own: Reference, other: Reference | None) -> Reference | None:
    """Hindsight is given to the same turns, however many the other episode had."""
    if other is None or not own.effects:
        return other
    theirs = itertools.cycle(filter(None, other.effects))
    return Reference(effects=tuple(effect and next(theirs) for effect in own.effects))
