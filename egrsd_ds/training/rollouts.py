"""`RolloutWorker`: turns this rank's problems into rollouts, with their verdicts and references."""

import functools
import itertools
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from contextlib import ExitStack
from dataclasses import dataclass, field, replace

from egrsd_ds.config.method_types import Method, RewardMethod, TeacherMethod
from egrsd_ds.config.rollout import SamplingSettings
from egrsd_ds.data.load import gradable
from egrsd_ds.data.problem import Problem
from egrsd_ds.data.prompts import Prompt
from egrsd_ds.models.source import ModelSource
from egrsd_ds.models.trainable import ModelWeights, Weights
from egrsd_ds.rewards.grader import Grader
from egrsd_ds.rewards.reward_funcs import Attempt, RewardFuncs
from egrsd_ds.rewards.verdict import Verdict
from egrsd_ds.rollout.episodes import EpisodeKind, Start, run_episodes
from egrsd_ds.rollout.protocol import (
    Completion,
    FixedSampler,
    Request,
    Sampler,
    SamplingParams,
    Stop,
    stream_seed,
)
from egrsd_ds.rollout.trajectory import Trajectory
from egrsd_ds.tools.transcript import Transcript
from egrsd_ds.training.analyses import sample_analyses
from egrsd_ds.training.batch import Batch, Rollout
from egrsd_ds.training.grading_watch import GradingWatch
from egrsd_ds.training.prompt_builder import PromptBuilder
from egrsd_ds.training.references import Reference, earned_references, given_reference
from egrsd_ds.world import Chores, World

_ROLLOUT, _ANALYSIS = 0, 1  # keep the random streams of the two kinds of sample apart
MASK_SIZE = 512  # with top-p alone, the sampler of a sampling mask keeps no more tokens than this

Place = tuple[int, int]  # a rollout's step, and its index in that step's global batch
# Gives the rollouts of episodes that have ended. Only the trainer's own thread may call it.
Played = Callable[[], dict[Place, Rollout]]
# What a rank may do while others still sample. It changes the next step's rollouts, by index.
Meanwhile = Callable[[dict[int, Rollout]], Chores]


@dataclass
class RolloutWorker:
    """Samples, grades and prompts the teacher for this rank. Every rank must make each call."""

    method: Method
    sampling: SamplingSettings
    seed: int
    source: ModelSource
    prompts: PromptBuilder
    episode: EpisodeKind
    sampler: Sampler | None  # None for a method that does not sample
    grader: Grader | None  # None where no rollout can be graded
    world: World
    watch: GradingWatch = field(default_factory=GradingWatch)

    def __post_init__(self) -> None:
        self._grading: dict[Place, Future[Verdict]] = {}

    @functools.cached_property
    def params(self) -> SamplingParams:
        """How training's tokens are drawn."""
        masks = isinstance(self.method, RewardMethod) and self.method.sampling_mask
        top_k = self.sampling.top_k or (MASK_SIZE if masks else 0)
        return SamplingParams(self.sampling.temperature, self.sampling.top_p, top_k, masks)

    @property
    def grading_may_be_slow(self) -> bool:
        """Whether the user's code grades beside the trainer, which should then not wait for it."""
        return self.grader is not None and self.grader.settings.gives_feedback

    @property
    def grades_in_place(self) -> bool:
        """Whether reward functions are given the environments, which cannot leave their rank."""
        has_functions = self.grader is not None and self.grader.reward_funcs is not None
        return has_functions and self.episode.has_environment

    @property
    def samples_analyses(self) -> bool:
        """Whether the teacher's prompts take a second round of sampling, by all ranks."""
        return self.prompts.teacher is not None and self.prompts.teacher.needs_analysis

    def transcript(self, problem: Problem, rollout: Rollout) -> Transcript:
        opened = rollout.reasoning_open
        if opened is None and rollout.trajectory.transcript is None:
            opened = self.prompts.student.prompt(problem).reasoning_open
        return self.episode.transcript(problem, rollout.trajectory, bool(opened))

    def transcripts(self, batch: Batch) -> dict[int, Transcript]:
        return {i: self.transcript(batch.problems[i], r) for i, r in batch.rollouts.items()}

    def token_limit(self, problem: Problem) -> int:
        """Tokens that a rollout of this problem may have."""
        return min(self.sampling.max_completion_length, self.prompts.room(problem))

    def sample(
        self,
        problems: Mapping[Place, Problem],
        next_step: int,
        stop: Callable[[], bool],
        meanwhile: Meanwhile = lambda rollouts: (),
    ) -> dict[Place, Rollout] | None:
        """One rollout for each problem, or None on every rank if any was told to stop.

        Those of `next_step` go to the grader as they end. Later steps' would only hold them up.
        """
        if not self.method.samples:
            rollouts = {place: self._target(place[0], each) for place, each in problems.items()}
            return self._prompted(problems, rollouts, stop)
        assert self.sampler is not None
        work = functools.partial(self._sampled, problems, next_step, self.sampler, stop)
        if self.samples_analyses:
            return self._prompted(problems, self.world.together(lambda: work()()), stop)
        due: dict[int, Rollout] = {}

        def chores(rollouts: Mapping[Place, Rollout]) -> Chores:
            due.update((index, x) for (step, index), x in rollouts.items() if step == next_step)
            return meanwhile(due)

        rollouts = self.world.together(lambda: self._as_given(problems, work()(), stop), chores)
        return self._unless_stopped(rollouts | {(next_step, i): x for i, x in due.items()}, stop)

    def sample_ahead(
        self,
        step: int,
        problems: Mapping[Place, Problem],
        snapshot: Weights | ModelWeights,
        version: int,
        stop: Stop,
    ) -> Callable[[Stop], dict[Place, Rollout] | None]:
        """Begin one step's rollouts, and return what gives them as `sample` does."""
        assert self.sampler is not None
        work = functools.partial(self._sampled, problems, step)
        result = self.sampler.ahead(snapshot, version, work, stop)
        return lambda stop: self._prompted(
            problems, self.world.together(lambda: result(stop)()), stop
        )

    def _prompted(
        self, problems: Mapping[Place, Problem], rollouts: dict[Place, Rollout], stop: Stop
    ) -> dict[Place, Rollout] | None:
        return self._unless_stopped(self._as_given(problems, rollouts, stop), stop)

    def _as_given(
        self, problems: Mapping[Place, Problem], rollouts: dict[Place, Rollout], stop: Stop
    ) -> dict[Place, Rollout]:
        """With their rows' teachers, and those prompts for them that wait for no verdict."""
        rollouts = {at: replace(x, teacher=problems[at].teacher) for at, x in rollouts.items()}
        if not self.method.teacher_output or self.method.grades_first:
            return rollouts
        given = {at: given_reference(self.method.context, problems[at]) for at in rollouts}
        return self._with_teacher_prompts(problems, rollouts, given, stop)

    def _unless_stopped(
        self, rollouts: Mapping[Place, Rollout], stop: Stop
    ) -> dict[Place, Rollout] | None:
        return None if self.world.any(stop()) else dict(sorted(rollouts.items()))

    def batch(
        self, step: int, problems: Mapping[int, Problem], rollouts: Mapping[int, Rollout]
    ) -> Batch:
        """This rank's share of a step, with its grading under way."""
        rollouts = {i: replace(x, teacher=problems[i].teacher) for i, x in rollouts.items()}
        for index, rollout in rollouts.items():
            self._start_grading((step, index), problems[index], rollout)
        verdicts = functools.partial(self._verdicts, step, problems, rollouts)
        return Batch(step, problems, rollouts, verdicts, self.world, self.watch)

    def with_earned_references(self, batch: Batch) -> Batch:
        """Where the teacher is shown a sibling or feedback, wait for the verdicts and show it."""
        if not (isinstance(self.method, TeacherMethod) and self.method.grades_first):
            return batch
        marks = self.prompts.student.marks
        earned = earned_references(batch, self.transcripts(batch), self.method, marks)
        batch.rollouts = self.with_references(batch, earned)
        return batch

    def with_references(
        self,
        batch: Batch,
        references: Mapping[int, Reference | None],
        stop: Callable[[], bool] = bool,
    ) -> dict[int, Rollout]:
        """The batch's rollouts, each with the teacher's prompt for its reference."""
        step = batch.step
        shown = self._with_teacher_prompts(
            {(step, index): problem for index, problem in batch.problems.items()},
            {(step, index): rollout for index, rollout in batch.rollouts.items()},
            {(step, index): reference for index, reference in references.items()},
            stop,
        )
        return {index: rollout for (_, index), rollout in shown.items()}

    def cancel_grading(self) -> None:
        """At the end of a job, which would otherwise wait for verdicts that nothing reads."""
        while self._grading:
            self._grading.popitem()[1].cancel()

    def play(
        self,
        problems: Mapping[Place, Problem],
        ask: Callable[[Place, Problem], Start],
        sampler: FixedSampler,
        stop: Callable[[], bool],
        on_done: Callable[[Place, Rollout], None] = lambda place, rollout: None,
    ) -> Played:
        """An episode of each problem, from the request that `ask` makes of it."""
        places, rollouts = list(problems), dict[Place, Rollout]()

        def keep(at: int, trajectory: Trajectory) -> None:
            rollouts[places[at]] = Rollout(trajectory)
            on_done(places[at], rollouts[places[at]])

        episodes = (self.episode(sampler, problems[x], functools.partial(ask, x)) for x in places)
        functions = self.grader.reward_funcs if self.grader and self.grades_in_place else None
        with ExitStack() as holding:
            if functions and functions.are_the_users:
                holding.enter_context(self.episode.holding())
            run_episodes(episodes, sampler, keep, stop, self.episode.at_once)
            held = holding.pop_all()

        def played() -> dict[Place, Rollout]:
            with held:
                whole = len(rollouts) == len(places) and not stop()
                graded = self._graded(problems, rollouts, functions) if functions and whole else {}
            return {place: _portable(rollout) for place, rollout in (rollouts | graded).items()}

        return played

    def _graded(
        self,
        problems: Mapping[Place, Problem],
        rollouts: Mapping[Place, Rollout],
        functions: RewardFuncs,
    ) -> dict[Place, Rollout]:
        """With their verdicts, from one call of each function for each step."""
        graded: dict[Place, Rollout] = {}
        for _, of_a_step in itertools.groupby(sorted(rollouts), lambda place: place[0]):
            attempts = {x: self._attempt(problems[x], rollouts[x]) for x in of_a_step}
            verdicts = zip(attempts, functions(list(attempts.values())), strict=True)
            graded |= {x: replace(rollouts[x], verdict=verdict) for x, verdict in verdicts}
        return graded

    def _sampled(
        self, problems: Mapping[Place, Problem], next_step: int, sampler: FixedSampler, stop: Stop
    ) -> Played:
        def ask(place: Place, problem: Problem) -> Start:
            prompt = self.prompts.student.prompt(problem)
            seed = stream_seed(self.seed, _ROLLOUT, *place)
            request = Request(prompt.ids, self.token_limit(problem), seed, self.params)
            return Start(request, prompt.reasoning_open)

        def grade(place: Place, rollout: Rollout) -> None:
            if place[0] == next_step:
                self._start_grading(place, problems[place], rollout)

        return self.play(problems, ask, sampler, stop, grade)

    def _target(self, step: int, problem: Problem) -> Rollout:
        """The reference solution, as if the model had written it."""
        student = self.prompts.student
        target = student.target(problem, self.source.end_tokens, self.prompts.room(problem))
        reply = Completion(target.ids, (0.0,) * len(target.ids), True, policy_version=step - 1)
        trajectory = Trajectory.from_prompt(student.prompt(problem).ids).with_completion(reply)
        return Rollout(trajectory, reference_cut=target.cut)

    def _attempt(self, problem: Problem, rollout: Rollout) -> Attempt:
        assert self.grader is not None
        grader = self.grader.using(self.prompts.student.marks)
        told = self.transcript(problem, rollout)
        text, opened, _ = told.last
        return grader.attempt(text, problem, opened, rollout.trajectory.response, told.played)

    def _start_grading(self, place: Place, problem: Problem, rollout: Rollout) -> None:
        """--reward-funcs wait instead, since they are given a whole batch."""
        if self.grader is None or self.grader.reward_funcs or place in self._grading:
            return
        if gradable(problem):
            told = self.transcript(problem, rollout)
            self._grading[place] = self.grader.using(self.prompts.student.marks).submit(
                told.last.text,
                problem,
                reasoning_open=told.last.reasoning_open,
                episode=told.played,
            )

    def _verdicts(
        self, step: int, problems: Mapping[int, Problem], rollouts: Mapping[int, Rollout]
    ) -> dict[int, Verdict]:
        if self.grader is None or (reward_funcs := self.grader.reward_funcs) is None:
            started = {
                i: self._grading.pop((step, i)) for i in rollouts if (step, i) in self._grading
            }
            return self.world.together(lambda: {i: each.result() for i, each in started.items()})
        if self.grades_in_place:
            return {index: each.verdict for index, each in rollouts.items() if each.verdict}
        # A function may compare the rollouts of a problem, so each group is graded on one rank.
        world, size = self.world, self.method.group_size
        attempts = {(i, world.rank): self._attempt(problems[i], r) for i, r in rollouts.items()}
        grouped = world.exchange(attempts, lambda key: key[0] // size % world.size)
        verdicts = world.together(lambda: reward_funcs(list(grouped.values())))
        returned = world.exchange(dict(zip(grouped, verdicts, strict=True)), lambda key: key[1])
        return {index: verdict for (index, _), verdict in returned.items()}

    def _with_teacher_prompts(
        self,
        problems: Mapping[Place, Problem],
        rollouts: Mapping[Place, Rollout],
        references: Mapping[Place, Reference | None],
        stop: Callable[[], bool],
    ) -> dict[Place, Rollout]:
        teacher = self.prompts.teacher
        if teacher is None:  # another model, which sees what the student saw
            return {k: replace(r, teacher_prompt=r.trajectory.prompt) for k, r in rollouts.items()}
        assert self.sampler is not None and isinstance(self.method, TeacherMethod)
        played = ((place, rollout.trajectory.transcript) for place, rollout in rollouts.items())
        problems = {**problems, **{x: told.opened(problems[x]) for x, told in played if told}}
        solved = {
            place: replace(problems[place], solution=reference.solution)
            for place, reference in references.items()
            if reference is not None and not (reference.feedback or reference.effects)
        }
        analyses = sample_analyses(
            solved,
            lambda place: stream_seed(self.seed, _ANALYSIS, *place),
            *(self.prompts, self.sampling, self.source, self.sampler, stop),
        )
        result, template = {}, self.method.feedback_template
        for place, rollout in rollouts.items():
            trajectory, problem, reference = rollout.trajectory, problems[place], references[place]
            length, turns = trajectory.loss_end - trajectory.prompt_length, len(trajectory.turns)
            shown, by_turn = [Prompt(())], bool(reference and reference.effects)
            if place in solved:
                room = self.prompts.max_length - length
                shown = [teacher.prompt(solved[place], room, analyses.get(place, ""))]
            elif reference and reference.effects:
                shown = self.prompts.with_hindsight(
                    problem, template, reference.effects, trajectory
                )
            elif reference:
                feedback = reference.feedback
                shown = [self.prompts.with_feedback(problem, template, feedback, turns, length)]
            result[place] = replace(
                rollout,
                teacher_prompt=next((prompt.ids for prompt in shown if prompt.ids), ()),
                turn_prompts=tuple(prompt.ids for prompt in shown if by_turn),
                reference_cut=any(prompt.cut for prompt in shown),
            )
        return result


def _portable(rollout: Rollout) -> Rollout:
    """Without its environment, which a later episode uses again."""
    if (told := rollout.trajectory.transcript) is None:
        return rollout
    trajectory = replace(rollout.trajectory, transcript=replace(told, environment=None))
    return replace(rollout, trajectory=trajectory)
