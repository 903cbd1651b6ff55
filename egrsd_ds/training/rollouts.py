"""Steps 1 and 2: this rank's share of the batch, sampled and handed to the grader."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass

from egrsd_ds.config.methods import Method
from egrsd_ds.config.rollout import SamplingSettings
from egrsd_ds.data.load import gradable
from egrsd_ds.data.problem import Problem
from egrsd_ds.data.prompts import Prompt
from egrsd_ds.models.source import ModelSource
from egrsd_ds.rewards.grader import Grader
from egrsd_ds.rewards.verdict import Verdict
from egrsd_ds.rollout.protocol import Completion, Distribution, Request, Sampler, stream_seed
from egrsd_ds.training.framing import Framing
from egrsd_ds.world import World

_ROLLOUT, _ANALYSIS = 0, 1  # keep the random streams of the two kinds of sample apart


@dataclass(frozen=True)
class Rollout:
    prompt: tuple[int, ...]
    completion: Completion
    teacher_prompt: tuple[int, ...] = ()
    reference_cut: bool = False

    @property
    def tokens(self) -> tuple[int, ...]:
        return self.completion.tokens


@dataclass(frozen=True)
class Batch:
    rollouts: list[Rollout]  # the whole global batch, the same on every rank
    grading: dict[int, Future[Verdict]]  # those that this rank sampled and can grade, by index


@dataclass(frozen=True)
class Collector:
    method: Method
    sampling: SamplingSettings
    seed: int
    source: ModelSource
    framing: Framing
    sampler: Sampler | None  # None for a method that does not sample
    grader: Grader | None
    world: World

    def collect(
        self, step: int, problems: Sequence[Problem], stop: Callable[[], bool]
    ) -> Batch | None:
        """One rollout for each of `problems`, or None on every rank if any was told to stop."""
        own = {i: problems[i] for i in range(self.world.rank, len(problems), self.world.size)}
        grading: dict[int, Future[Verdict]] = {}
        if self.method.samples:
            rollouts = self._sampled(step, own, grading, stop)
        else:
            rollouts = {index: self._reference(problem) for index, problem in own.items()}
        shares = self.world.gather((stop(), rollouts))
        if any(stopped for stopped, _ in shares):
            return None
        merged = {index: rollout for _, share in shares for index, rollout in share.items()}
        return Batch([merged[index] for index in range(len(problems))], grading)

    def _reference(self, problem: Problem) -> Rollout:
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
        prompts = {index: self.framing.student.prompt(problem) for index, problem in own.items()}
        requests = {
            index: Request(
                prompts[index].ids,
                min(self.sampling.max_completion_length, self.framing.room(problem)),
                stream_seed(self.seed, _ROLLOUT, step, index),
            )
            for index, problem in own.items()
        }

        def grade(index: int, completion: Completion) -> None:
            if self.grader is not None and gradable(own[index]):
                grading[index] = self.grader.using(self.framing.student.marks).submit(
                    self.source.text(completion.tokens),
                    own[index],
                    reasoning_open=prompts[index].reasoning_open,
                )

        completions = self._generate(requests, stop, then=grade)
        analyses = self._analyses(step, own, stop)
        rollouts = {}
        for index, completion in completions.items():
            shown = Prompt(())
            if self.framing.teacher is not None:
                room = self.framing.window - len(completion.tokens)
                shown = self.framing.teacher.prompt(own[index], room, analyses.get(index, ""))
            rollouts[index] = Rollout(prompts[index].ids, completion, shown.ids, shown.cut)
        return rollouts

    def _analyses(
        self, step: int, own: dict[int, Problem], stop: Callable[[], bool]
    ) -> dict[int, str]:
        """What the base model writes about each reference, where the teacher's prompt asks."""
        teacher, window = self.framing.teacher, self.framing.window
        if teacher is None or not teacher.needs_analysis:
            return {}
        requests = {}
        for index, problem in own.items():
            length = min(teacher.settings.analysis_tokens, self.framing.room(problem))
            requests[index] = Request(
                teacher.analysis_prompt(problem, window - length).ids,
                length,
                stream_seed(self.seed, _ANALYSIS, step, index),
            )
        written = self._generate(requests, stop, base=True)
        return {index: self.source.text(done.tokens) for index, done in written.items()}

    def _generate(
        self,
        requests: dict[int, Request],
        stop: Callable[[], bool],
        *,
        base: bool = False,
        then: Callable[[int, Completion], None] = lambda index, completion: None,
    ) -> dict[int, Completion]:
        assert self.sampler is not None
        indices, completions = list(requests), {}

        def keep(at: int, completion: Completion) -> None:
            completions[indices[at]] = completion
            then(indices[at], completion)

        how = Distribution(self.sampling.temperature, self.sampling.top_p, self.sampling.top_k)
        self.sampler.generate(list(requests.values()), how, keep, base=base, stop=stop)
        return completions
