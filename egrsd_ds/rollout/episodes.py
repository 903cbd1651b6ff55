"""Episodes: the functions that make a `Trajectory` with a sampler, and the loop that runs them.

An episode is a generator. It yields a future whenever it must wait, is sent that future's result,
and returns its trajectory. So it reads like blocking code, while many episodes share one batch.
"""

import functools
import itertools
import queue
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from egrsd_ds.config.reasoning import ReasoningMarks
from egrsd_ds.data.problem import Problem
from egrsd_ds.launch.idle import idling
from egrsd_ds.models.source import ModelSource
from egrsd_ds.rollout.protocol import FixedSampler, Request, stream_seed
from egrsd_ds.rollout.trajectory import Trajectory
from egrsd_ds.tools.counterpart import Counterpart
from egrsd_ds.tools.transcript import Transcript

Episode = Generator[Future[Any], Any, Trajectory]

_OPENING = "\\boxed{"


class Start(NamedTuple):
    """An episode's first request, whose `max_tokens` are for all that follows the prompt."""

    request: Request  # with no tokens, or fewer, if the prompt fills the window
    reasoning_open: bool  # by the prompt


Ask = Callable[[Problem], Start]  # an environment may add to the problem before it is asked


@dataclass(frozen=True)
class EpisodeKind(ABC):
    """Makes a run's episodes. As it stands, nothing answers the model."""

    source: ModelSource
    marks: ReasoningMarks
    counterpart: Counterpart | None = field(default=None, kw_only=True)

    @abstractmethod
    def __call__(self, sampler: FixedSampler, problem: Problem, ask: Ask) -> Episode:
        """One episode, of a problem that is `equipped`."""

    def equipped(self, problem: Problem) -> Problem:
        """The problem with the tools that its prompt must describe."""
        return problem

    def transcript(self, problem: Problem, trajectory: Trajectory, opened: bool) -> Transcript:
        """`opened` says that the prompt has opened the reasoning."""
        if trajectory.transcript is not None:
            return trajectory.transcript
        return Transcript.of_reply(problem.prefill + self.source.text(trajectory.response), opened)

    def between_turns(self) -> dict[str, str]:
        """What may stand between two turns, by a title, for the user to look at."""
        return {}

    def holding(self) -> AbstractContextManager[None]:
        """Inside the block, the environment in each transcript stays as its episode left it."""
        return nullcontext()

    @property
    def has_environment(self) -> bool:
        return False

    @property
    def at_once(self) -> int | None:
        """How many episodes may be under way."""
        return None

    @property
    def reserve(self) -> int:
        """Tokens that may follow those which the first request allows, at most."""
        return 0


@dataclass(frozen=True)
class SingleTurn(EpisodeKind):
    """The episode of one reply. One that hits its cap may get a few more tokens to answer in."""

    answer_tokens: int = 0  # of such a forced answer; 0 forces none
    answer_opening: str | None = None

    def __call__(self, sampler: FixedSampler, problem: Problem, ask: Ask) -> Episode:
        request, reasoning_open = ask(problem)
        reply = yield sampler.submit([request])[0]
        trajectory = Trajectory.from_prompt(request.prompt).with_completion(reply)
        if reply.finished or not self.answer_tokens:
            return trajectory
        text = problem.prefill + self.source.text(reply.tokens)
        said = self.marks.reply(text, reasoning_open=reasoning_open)
        trajectory = trajectory.with_context(self._lead_in(still_reasoning=said is None))
        params, seed = replace(request.params, masks=False), stream_seed(request.seed)
        forced = Request(trajectory.tokens, self.answer_tokens, seed, params)
        answer = yield sampler.submit([forced])[0]
        return trajectory.with_context(answer.tokens)

    @property
    def reserve(self) -> int:
        if not self.answer_tokens:
            return 0
        return self.answer_tokens + max(len(self._lead_in(still)) for still in (True, False))

    def _lead_in(self, still_reasoning: bool) -> list[int]:
        closing = self.marks.closing if still_reasoning else "\n\n"
        text = closing + (self.answer_opening or _OPENING)
        return self.source.tokenizer.encode(text, add_special_tokens=False)


def run_episodes(
    episodes: Iterable[Episode],
    sampler: FixedSampler,
    on_done: Callable[[int, Trajectory], None],
    stop: Callable[[], bool] = bool,
    at_once: int | None = None,
) -> None:
    """Hand each trajectory to `on_done`, with its episode's index, as soon as it is complete.

    All of an episode's own code runs on this thread, whichever thread finishes its futures. Once
    `stop()` is true the unfinished episodes are abandoned. Every rank must call this.
    """
    unstarted, running = enumerate(episodes), dict[int, Episode]()
    ready = queue.SimpleQueue[tuple[int, Future[Any]]]()  # of other threads
    failures, thread = list[Exception](), threading.get_ident()

    def resume(index: int, done: Future[Any] | None = None) -> None:
        if done is not None and threading.get_ident() != thread:
            ready.put((index, done))
        elif failures or (done is not None and done.cancelled()):
            running.pop(index).close()
        else:
            try:
                step(index, done)
            except Exception as error:  # a future would only log it
                running.pop(index, None)
                failures.append(error)

    def step(index: int, done: Future[Any] | None) -> None:
        while done is None or (done.done() and not done.cancelled()):
            try:
                if done is not None and (error := done.exception()):
                    done = running[index].throw(error)
                else:
                    done = running[index].send(done and done.result())
            except StopIteration as end:
                del running[index]
                on_done(index, end.value)
                return
        done.add_done_callback(functools.partial(resume, index))

    def advance(seconds: float) -> int:
        with suppress(queue.Empty):
            while running:
                with idling():
                    arrived = ready.get(seconds > 0, seconds)
                resume(*arrived)
                seconds = 0
        vacant = 0 if failures or stop() else at_once and at_once - len(running)
        for index, episode in itertools.islice(unstarted, vacant):
            running[index] = episode
            resume(index)
        return len(running)

    try:
        advance(0)
        sampler.wait(lambda: stop() or bool(failures), advance)
    finally:
        for episode in running.values():
            episode.close()
    if failures:
        raise failures[0]
