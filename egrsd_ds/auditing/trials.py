"""Samples and scores what an audit needs, with the trainer's own sampler, prompts and teacher."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np
from torch import Tensor

from egrsd_ds.auditing.references import Candidate, References, placebos, references_of
from egrsd_ds.config.method_types import Reinforce
from egrsd_ds.config.prompts import TeacherPromptSettings
from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.data.problem import Problem
from egrsd_ds.diagnostics.passes import TokenScorer
from egrsd_ds.errors import RunError, UserError
from egrsd_ds.head.output import Head
from egrsd_ds.models.packing import Packed
from egrsd_ds.rewards.grader import Grader
from egrsd_ds.rewards.verdict import Verdict
from egrsd_ds.training.batch import Batch
from egrsd_ds.training.grading_watch import GradingWatch
from egrsd_ds.training.measures import TokenMeans, sampler_checks
from egrsd_ds.training.prompt_builder import teacher_prompts
from egrsd_ds.training.queue import of_step
from egrsd_ds.training.references import Reference
from egrsd_ds.training.teacher_replies import teacher_replies
from egrsd_ds.training.trainer import Trainer

logger = logging.getLogger(__name__)

T = TypeVar("T")


@dataclass(frozen=True)
class Attempt:
    """One reply to a problem, by the student or the teacher."""

    problem: int  # its place among the audit's problems
    text: str
    tokens: tuple[int, ...]
    finished: bool
    verdict: Verdict | None  # None if nothing grades it
    between: Sequence[tuple[int, Sequence[int]]] = ()  # as in `Trajectory`


@dataclass(frozen=True)
class Student:
    """The student's rollouts, by index. Like a `Trial`, it is filled on rank 0 only."""

    problems: Sequence[Problem]
    rollouts: Mapping[int, Attempt]
    logprobs: Mapping[int, np.ndarray]
    kept_mass: float  # the probability that top-k and top-p keep


@dataclass(frozen=True)
class Trial:
    """The teacher with one kind of reference. Keys are those of the student's rollouts."""

    candidate: Candidate
    scores: Mapping[int, np.ndarray]  # [T, 2]: log-probability and entropy of the student's tokens
    placebo: Mapping[int, np.ndarray]  # the same, with another problem's reference
    replies: Sequence[Attempt]  # the teacher's own
    controls: Sequence[Attempt]  # the student's, to compare them with
    prompts: Mapping[int, str] = field(default_factory=dict)  # of the first reply to each problem
    cut: float = 0.0  # the share of its references that lost their middle


class Trials:
    """Runs the student once, and then the teacher for each candidate. Every rank makes each call.

    `problems` are on rank 0. Each gets `size` rollouts, and `replies` from each teacher.
    """

    def __init__(
        self,
        settings: TrainSettings,
        trainer: Trainer,
        grader: Grader | None,
        problems: Sequence[Problem],
        size: int,
        replies: int,
        stop: Callable[[], bool],
    ) -> None:
        stepper, method = trainer.stepper, settings.method.spec
        self._settings, self._trainer, self._world = settings, trainer, trainer.world
        self._problems, self._size, self._replies, self._stop = problems, size, replies, stop
        plain = Reinforce(group_size=size)  # samples and grades, and prompts no teacher
        self._worker = replace(stepper.worker, method=plain, grader=grader, watch=GradingWatch(0))
        (teacher,) = stepper.teachers.values()
        self._scorer = TokenScorer(teacher, stepper.batcher, method.score_temperature)
        self._batch = self._sample(1, size)
        self._trajectories = {i: each.trajectory for i, each in self._batch.rollouts.items()}
        self._rollouts = self._attempts(self._batch)
        self._logprobs: dict[int, np.ndarray] = {}  # this rank's, once `student` has run
        self._retries: list[Attempt] | None = None
        self._tried: list[tuple[str, References]] = []

    def student(self) -> Student:
        means, params = TokenMeans(), self._worker.params

        def measure(head: Head, hidden: Tensor, packed: Packed, logprobs: Tensor) -> None:
            if packed.ids.numel() > 1:  # not a filler
                means.add(sampler_checks(head, hidden, packed, logprobs, None, params))

        self._logprobs = self._scorer.by_student(self._trajectories, measure)
        logprobs = self._world.gather(self._logprobs)
        sums = self._world.all_gather(means.totals().get("kept_mass", (0.0, 0)))
        kept_mass = sum(total for total, _ in sums) / sum(count for _, count in sums)
        return Student(self._problems, self._rollouts, logprobs, kept_mass)

    def run(
        self, candidate: Candidate, wording: TeacherPromptSettings, examples: Sequence[Problem]
    ) -> Trial | str:
        """The trial, or else why this candidate cannot be tried."""
        references = references_of(candidate, self._batch, self._worker)
        if not any(references.values()):
            return "no rollout had one" if candidate.method.grades_first else "no row has one"
        is_text = any(each and each != Reference() for each in references.values())
        for name, earlier in self._tried if is_text else ():
            if earlier == references and name.startswith("sibling") and candidate.kind == "sibling":
                return f"it shows the teacher the same as {name}"
        self._tried.append((candidate.name, references))
        try:
            shown, swapped = (
                self._prompted(candidate, each, wording, examples)
                for each in (references, placebos(references, self._size))
            )
        except UserError as error:
            if candidate.configured:
                raise
            return str(error)
        logger.info("Trying the teacher with %s...", candidate.name)
        scores, placebo = (self._teacher_scores(each) for each in (shown, swapped))
        replies = self._teacher_replies(shown)
        decode = self._worker.source.tokenizer.decode
        firsts = {i // self._size: r for i, r in reversed(list(replies.rollouts.items()))}
        prompts = {at: decode(list(rollout.trajectory.prompt)) for at, rollout in firsts.items()}
        cuts = [each.reference_cut for each in shown.summaries if each.teacher_prompt]
        return Trial(
            candidate,
            scores,
            placebo,
            list(self._attempts(replies).values()),
            self._controls(candidate),
            self._world.gather(prompts),
            sum(cuts) / max(len(cuts), 1),
        )

    def _sample(self, draw: int, count: int) -> Batch:
        """`count` of the student's rollouts for each problem. Each `draw` has other seeds."""
        worker, world = self._worker, self._world
        assert worker.sampler is not None
        worker.sampler.publish(self._trainer.trainable.student(), 0)
        places = {
            (draw, at * self._size + member): problem
            for at, problem in enumerate(self._problems)
            for member in range(count)
        }
        mine = world.exchange(places, lambda place: place[1] // self._size % world.size)
        rollouts = self._unless_stopped(worker.sample(mine, draw, self._stop))
        return worker.batch(draw, of_step(draw, mine), of_step(draw, rollouts))

    def _controls(self, candidate: Candidate) -> Sequence[Attempt]:
        """A sibling or feedback exists because of how the rollouts did, so it takes fresh ones."""
        if not candidate.method.grades_first:
            return list(self._rollouts.values())
        if self._retries is None:
            self._retries = list(self._attempts(self._sample(2, self._size)).values())
        return self._retries

    def _prompted(
        self,
        candidate: Candidate,
        references: References,
        wording: TeacherPromptSettings,
        examples: Sequence[Problem],
    ) -> Batch:
        """The rollouts with the teacher's prompts. One that cannot fit the window gets none."""
        batch, builder = self._batch, self._worker.prompts
        teacher = teacher_prompts(builder.student, wording, candidate.method.context, examples)
        prompts = replace(builder, teacher=teacher)
        worker = replace(self._worker, method=candidate.method, prompts=prompts)
        mine = {index: references[index] for index in batch.rollouts}
        shown = self._world.together(lambda: worker.with_references(batch, mine, self._stop))
        for index, rollout in shown.items():
            tokens = max((view.loss_end for view in rollout.teacher_views()), default=0)
            if mine[index] is None or tokens > builder.max_length:
                shown[index] = replace(rollout, teacher_prompt=(), turn_prompts=())
        return replace(batch, rollouts=shown)

    def _teacher_scores(self, shown: Batch) -> dict[int, np.ndarray]:
        """In a turn that has no teacher, the scores are those that leave its weights at 1."""
        whole = {}
        for index, scores in self._scorer.by_teacher(shown.rollouts).items():
            own = self._logprobs[index]
            whole[index] = np.stack([own, np.zeros_like(own)], axis=1)
            whole[index][shown.rollouts[index].taught] = scores
        return self._world.gather(whole)

    def _teacher_replies(self, shown: Batch) -> Batch:
        by_problem: dict[int, list[int]] = {}
        for index in _prompts_of(shown):  # a problem's rollouts are all on one rank
            by_problem.setdefault(index // self._size, []).append(index)
        chosen = {index for indices in by_problem.values() for index in indices[: self._replies]}
        moving = self._settings.method.teacher in ("ema", "copy")
        weights = self._trainer.trainable.student() if moving else None
        parts = self._worker, self._scorer.teacher, weights, self._stop
        return self._unless_stopped(teacher_replies(shown, chosen, *parts))

    def _attempts(self, batch: Batch) -> dict[int, Attempt]:
        scores, transcripts = batch.scores, self._worker.transcripts(batch)
        return self._world.gather(
            {
                index: Attempt(
                    index // self._size,
                    transcripts[index].written(),
                    rollout.trajectory.sampled_tokens,
                    rollout.trajectory.finished,
                    scores.get(index),
                    rollout.trajectory.between,
                )
                for index, rollout in batch.rollouts.items()
            }
        )

    @staticmethod
    def _unless_stopped(result: T | None) -> T:
        if result is None:
            raise RunError("The audit was stopped before its end.")
        return result


def _prompts_of(batch: Batch) -> dict[int, tuple[int, ...]]:
    return {i: each.teacher_prompt for i, each in batch.rollouts.items() if each.teacher_prompt}
