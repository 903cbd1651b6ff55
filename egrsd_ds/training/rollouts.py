"""Steps 1 and 2: this rank's share of the batch, sampled and handed to the grader."""

import functools
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, replace

from egrsd_ds.config.methods import MethodSettings
from egrsd_ds.config.rollout import SamplingSettings
from egrsd_ds.data.load import gradable
from egrsd_ds.data.problem import Problem
from egrsd_ds.data.prompts import Prompt
from egrsd_ds.models.source import ModelSource
from egrsd_ds.rewards.grader import Grader
from egrsd_ds.rewards.verdict import Verdict
from egrsd_ds.rollout.forced_answers import AnswerForcing
from egrsd_ds.rollout.protocol import Completion, Request, Sampler, SamplingParams, stream_seed
from egrsd_ds.training.analyses import sample_analyses
from egrsd_ds.training.prompt_builder import PromptBuilder
from egrsd_ds.training.references import Reference, earned_reference, given_reference
from egrsd_ds.world import World

_ROLLOUT, _ANALYSIS = 0, 1  # keep the random streams of the two kinds of sample apart
MASK_SIZE = 512  # with top-p alone, the sampler of a sampling mask keeps no more tokens than this

Place = tuple[int, int]  # a rollout's step, and its index in that step's batch
Grading = dict[int, Future[Verdict]]  # of the rollouts that this rank grades, by index


@dataclass(frozen=True)
class Rollout:
    prompt: tuple[int, ...]
    completion: Completion
    teacher_prompt: tuple[int, ...] = ()  # empty if it has no teacher, or nothing to show one
    reference_cut: bool = False
    rescored: tuple[float, ...] = ()  # at a scoring temperature other than 1, if it is stale

    @property
    def tokens(self) -> tuple[int, ...]:
        return self.completion.tokens

    @property
    def sampler_logprobs(self) -> tuple[float, ...]:
        """Under the weights that sampled it, at the scoring temperature."""
        return self.rescored or self.completion.logprobs


@dataclass(frozen=True)
class Batch:
    rollouts: list[Rollout]  # the whole global batch, the same on every rank
    grading: Grading
    world: World
    staleness: int = 0  # steps taken since they were sampled

    @functools.cached_property
    def verdicts(self) -> dict[int, Verdict]:
        """The whole batch's, in order. Every rank must ask, and waits for the grading."""
        shares = self.world.gather({index: own.result() for index, own in self.grading.items()})
        return dict(sorted(entry for share in shares for entry in share.items()))


def training_distribution(sampling: SamplingSettings, method: MethodSettings) -> SamplingParams:
    masks = bool(method.sampling_mask)
    top_k = sampling.top_k or (MASK_SIZE if masks else 0)
    return SamplingParams(sampling.temperature, sampling.top_p, top_k, masks)


@dataclass(frozen=True)
class Collector:
    method: MethodSettings
    sampling: SamplingSettings
    seed: int
    source: ModelSource
    prompt_builder: PromptBuilder
    forcing: AnswerForcing
    sampler: Sampler | None  # None for a method that does not sample
    grader: Grader | None
    world: World

    def collect(
        self, problems: Mapping[int, Sequence[Problem]], stop: Callable[[], bool]
    ) -> tuple[dict[int, list[Rollout]], Grading] | None:
        """One rollout for each of `problems`, by step, and the grading of the first step's.

        It is None on every rank if any was told to stop.
        """
        own, spec = self._share(problems), self.method.spec
        grading: Grading = {}
        if spec.samples:
            rollouts = self._sampled(min(problems), own, grading, stop)
        else:
            rollouts = {place: self._target(problem) for place, problem in own.items()}
        if spec.teacher and not spec.grades_first:
            references = {place: given_reference(spec.context, own[place]) for place in rollouts}
            rollouts = self._shown(own, rollouts, references, stop)
        shares = self.world.gather((stop(), rollouts))
        if any(stopped for stopped, _ in shares):
            return None
        return _by_step([share for _, share in shares]), grading

    def grade(self, problems: Sequence[Problem], rollouts: Sequence[Rollout]) -> Grading:
        """Start this rank's share of the grading of a step that was sampled ahead."""
        grading: Grading = {}
        for (_, index), problem in self._share({0: problems}).items():
            prompt = self.prompt_builder.student.prompt(problem)
            grading |= self._submit(index, problem, prompt, rollouts[index].completion)
        return grading

    def for_teacher(self, step: int, problems: Sequence[Problem], batch: Batch) -> list[Rollout]:
        """The rollouts with their teacher's prompts. Where those need the verdicts, it waits."""
        if not self.method.spec.grades_first:
            return batch.rollouts
        own, verdicts = self._share({step: problems}), batch.verdicts
        texts = [self.graded_text(rollout.completion) for rollout in batch.rollouts]
        references = {
            place: earned_reference(
                place[1], texts, verdicts, self.method, self.prompt_builder.student.marks
            )
            for place in own
        }
        rollouts = {place: batch.rollouts[place[1]] for place in own}
        return _by_step(self.world.gather(self._shown(own, rollouts, references, bool)))[step]

    def graded_text(self, completion: Completion) -> str:
        return self.source.text(completion.tokens + completion.forced)

    def _share(self, problems: Mapping[int, Sequence[Problem]]) -> dict[Place, Problem]:
        places = [(step, index) for step, own in problems.items() for index in range(len(own))]
        return {(s, i): problems[s][i] for s, i in places[self.world.rank :: self.world.size]}

    def _submit(
        self, index: int, problem: Problem, prompt: Prompt, completion: Completion
    ) -> Grading:
        if self.grader is None or not gradable(problem):
            return {}
        grader, text = (
            self.grader.using(self.prompt_builder.student.marks),
            self.graded_text(completion),
        )
        return {index: grader.submit(text, problem, reasoning_open=prompt.reasoning_open)}

    def _target(self, problem: Problem) -> Rollout:
        student = self.prompt_builder.student
        target = student.target(problem, self.source.end_tokens, self.prompt_builder.room(problem))
        completion = Completion(target.ids, logprobs=(), finished=True)
        return Rollout(student.prompt(problem).ids, completion, reference_cut=target.cut)

    def _sampled(
        self,
        graded_step: int,
        own: dict[Place, Problem],
        grading: Grading,
        stop: Callable[[], bool],
    ) -> dict[Place, Rollout]:
        assert self.sampler is not None
        places, rollouts = list(own), {}
        prompts = [self.prompt_builder.student.prompt(problem) for problem in own.values()]
        requests = [
            Request(
                prompt.ids,
                min(self.sampling.max_completion_length, self.prompt_builder.room(own[place])),
                stream_seed(self.seed, _ROLLOUT, *place),
            )
            for place, prompt in zip(places, prompts, strict=True)
        ]

        def grade(at: int, completion: Completion) -> None:
            step, index = place = places[at]
            rollouts[place] = Rollout(prompts[at].ids, completion)
            if step == graded_step:
                grading.update(self._submit(index, own[place], prompts[at], completion))

        how = training_distribution(self.sampling, self.method)
        opened = [prompt.reasoning_open for prompt in prompts]
        self.forcing.generate(self.sampler, requests, opened, how, grade, stop)
        return rollouts

    def _shown(
        self,
        own: Mapping[Place, Problem],
        rollouts: Mapping[Place, Rollout],
        references: Mapping[Place, Reference | None],
        stop: Callable[[], bool],
    ) -> dict[Place, Rollout]:
        """Each rollout with the teacher's prompt for its reference."""
        teacher = self.prompt_builder.teacher
        if teacher is None:  # another model, which sees what the student saw
            return {place: replace(r, teacher_prompt=r.prompt) for place, r in rollouts.items()}
        solved = {
            place: replace(own[place], solution=reference.solution)
            for place, reference in references.items()
            if reference is not None and not reference.feedback
        }
        assert self.sampler is not None
        analyses = sample_analyses(
            solved,
            lambda place: stream_seed(self.seed, _ANALYSIS, *place),
            *(self.prompt_builder, self.sampling, self.source, self.sampler, stop),
        )
        result = {}
        for place, rollout in rollouts.items():
            room, shown = self.prompt_builder.max_length - len(rollout.tokens), Prompt(())
            if place in solved:
                shown = teacher.prompt(solved[place], room, analyses.get(place, ""))
            elif (reference := references[place]) is not None:
                template = self.method.feedback_template or ""
                shown = teacher.with_feedback(own[place], template, reference.feedback, room)
                shown = shown if len(shown.ids) <= room else Prompt((), cut=True)
            result[place] = replace(rollout, teacher_prompt=shown.ids, reference_cut=shown.cut)
        return result


def _by_step(shares: Sequence[Mapping[Place, Rollout]]) -> dict[int, list[Rollout]]:
    merged = {place: rollout for share in shares for place, rollout in share.items()}
    steps: dict[int, list[Rollout]] = {}
    for place in sorted(merged):
        steps.setdefault(place[0], []).append(merged[place])
    return steps
