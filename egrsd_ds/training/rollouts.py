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
from egrsd_ds.rollout.protocol import Completion, Distribution, Request, Sampler, stream_seed
from egrsd_ds.training.framing import Framing
from egrsd_ds.training.references import Reference, earned_reference, given_reference
from egrsd_ds.world import World

_ROLLOUT, _ANALYSIS = 0, 1  # keep the random streams of the two kinds of sample apart
MASK_SIZE = 512  # with top-p alone, the sampler of a sampling mask keeps no more tokens than this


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
    grading: dict[int, Future[Verdict]]  # those that this rank sampled and can grade, by index
    world: World

    @functools.cached_property
    def verdicts(self) -> dict[int, Verdict]:
        """The whole batch's, in order. Every rank must ask, and waits for the grading."""
        shares = self.world.gather({index: own.result() for index, own in self.grading.items()})
        return dict(sorted(entry for share in shares for entry in share.items()))


def training_distribution(sampling: SamplingSettings, method: MethodSettings) -> Distribution:
    masks = bool(method.sampling_mask)
    top_k = sampling.top_k or (MASK_SIZE if masks else 0)
    return Distribution(sampling.temperature, sampling.top_p, top_k, masks)


@dataclass(frozen=True)
class Collector:
    method: MethodSettings
    sampling: SamplingSettings
    seed: int
    source: ModelSource
    framing: Framing
    forcing: AnswerForcing
    sampler: Sampler | None  # None for a method that does not sample
    grader: Grader | None
    world: World

    def collect(
        self, step: int, problems: Sequence[Problem], stop: Callable[[], bool]
    ) -> Batch | None:
        """One rollout for each of `problems`, or None on every rank if any was told to stop."""
        own, spec = self._share(problems), self.method.spec
        grading: dict[int, Future[Verdict]] = {}
        if spec.samples:
            rollouts = self._sampled(step, own, grading, stop)
        else:
            rollouts = {index: self._target(problem) for index, problem in own.items()}
        if spec.teacher and not spec.grades_first:
            references = {index: given_reference(spec.context, own[index]) for index in rollouts}
            rollouts = self._shown(step, own, rollouts, references, stop)
        shares = self.world.gather((stop(), rollouts))
        if any(stopped for stopped, _ in shares):
            return None
        return Batch(_in_order([share for _, share in shares]), grading, self.world)

    def for_teacher(self, step: int, problems: Sequence[Problem], batch: Batch) -> list[Rollout]:
        """The rollouts with their teacher's prompts. Where those need the verdicts, it waits."""
        if not self.method.spec.grades_first:
            return batch.rollouts
        own, verdicts, marks = self._share(problems), batch.verdicts, self.framing.student.marks
        texts = [self.graded_text(rollout.completion) for rollout in batch.rollouts]
        references = {i: earned_reference(i, texts, verdicts, self.method, marks) for i in own}
        shown = self._shown(step, own, {i: batch.rollouts[i] for i in own}, references, bool)
        return _in_order(self.world.gather(shown))

    def graded_text(self, completion: Completion) -> str:
        return self.source.text(completion.tokens + completion.forced)

    def _share(self, problems: Sequence[Problem]) -> dict[int, Problem]:
        return {i: problems[i] for i in range(self.world.rank, len(problems), self.world.size)}

    def _target(self, problem: Problem) -> Rollout:
        student = self.framing.student
        target = student.target(problem, self.source.end_tokens, self.framing.room(problem))
        completion = Completion(target.ids, logprobs=(), finished=True)
        return Rollout(student.prompt(problem).ids, completion, reference_cut=target.cut)

    def _sampled(
        self,
        step: int,
        own: dict[int, Problem],
        grading: dict[int, Future[Verdict]],
        stop: Callable[[], bool],
    ) -> dict[int, Rollout]:
        assert self.sampler is not None
        indices, rollouts = list(own), {}
        prompts = [self.framing.student.prompt(problem) for problem in own.values()]
        requests = [
            Request(
                prompt.ids,
                min(self.sampling.max_completion_length, self.framing.room(own[index])),
                stream_seed(self.seed, _ROLLOUT, step, index),
            )
            for index, prompt in zip(indices, prompts, strict=True)
        ]

        def grade(at: int, completion: Completion) -> None:
            index = indices[at]
            rollouts[index] = Rollout(prompts[at].ids, completion)
            if self.grader is not None and gradable(own[index]):
                grading[index] = self.grader.using(self.framing.student.marks).submit(
                    self.graded_text(completion),
                    own[index],
                    reasoning_open=prompts[at].reasoning_open,
                )

        how = training_distribution(self.sampling, self.method)
        opened = [prompt.reasoning_open for prompt in prompts]
        self.forcing.generate(self.sampler, requests, opened, how, grade, stop)
        return rollouts

    def _shown(
        self,
        step: int,
        own: Mapping[int, Problem],
        rollouts: Mapping[int, Rollout],
        references: Mapping[int, Reference | None],
        stop: Callable[[], bool],
    ) -> dict[int, Rollout]:
        """Each rollout with the teacher's prompt for its reference."""
        teacher = self.framing.teacher
        if teacher is None:  # another model, which sees what the student saw
            return {index: replace(r, teacher_prompt=r.prompt) for index, r in rollouts.items()}
        solved = {
            index: replace(own[index], solution=reference.solution)
            for index, reference in references.items()
            if reference is not None and not reference.feedback
        }
        analyses, result = self._analyses(step, solved, stop), {}
        for index, rollout in rollouts.items():
            room, shown = self.framing.window - len(rollout.tokens), Prompt(())
            if index in solved:
                shown = teacher.prompt(solved[index], room, analyses.get(index, ""))
            elif (reference := references[index]) is not None:
                template = self.method.feedback_template or ""
                shown = teacher.with_feedback(own[index], template, reference.feedback, room)
                shown = shown if len(shown.ids) <= room else Prompt((), cut=True)
            result[index] = replace(rollout, teacher_prompt=shown.ids, reference_cut=shown.cut)
        return result

    def _analyses(
        self, step: int, solved: Mapping[int, Problem], stop: Callable[[], bool]
    ) -> dict[int, str]:
        """What the base model writes about each reference, where the teacher's prompt asks."""
        teacher, window = self.framing.teacher, self.framing.window
        if teacher is None or not teacher.needs_analysis:
            return {}
        assert self.sampler is not None
        indices, requests, written = list(solved), [], {}
        for index, problem in solved.items():
            length = min(teacher.settings.analysis_tokens, self.framing.room(problem))
            prompt = teacher.analysis_prompt(problem, window - length)
            seed = stream_seed(self.seed, _ANALYSIS, step, index)
            requests.append(Request(prompt.ids, length, seed))

        def keep(at: int, completion: Completion) -> None:
            written[indices[at]] = self.source.text(completion.tokens)

        how = Distribution(self.sampling.temperature, self.sampling.top_p, self.sampling.top_k)
        self.sampler.generate(requests, how, keep, base=True, stop=stop)
        return written


def _in_order(shares: Sequence[Mapping[int, Rollout]]) -> list[Rollout]:
    merged = {index: rollout for share in shares for index, rollout in share.items()}
    return [merged[index] for index in range(len(merged))]
