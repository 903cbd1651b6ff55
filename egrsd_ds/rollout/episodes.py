"""Episodes: the functions that make a `Trajectory` with a sampler, and the loop that runs them.

An episode is a generator. It yields a future whenever it must wait, is sent that future's result,
and returns its trajectory. So it reads like blocking code, while many episodes share one batch.
"""

import functools
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future
from dataclasses import dataclass, replace
from typing import Any

from egrsd_ds.config.reasoning import ReasoningMarks
from egrsd_ds.models.source import ModelSource
from egrsd_ds.rollout.protocol import Request, Sampler, stream_seed
from egrsd_ds.rollout.trajectory import Trajectory

Episode = Generator[Future[Any], Any, Trajectory]

_OPENING = "\\boxed{"


@dataclass(frozen=True)
class SingleTurn:
    """The episode of one reply. One that hits its cap may get a few more tokens to answer in."""

    source: ModelSource
    marks: ReasoningMarks
    answer_tokens: int = 0  # of such a forced answer; 0 forces none
    answer_opening: str | None = None

    def __call__(self, sampler: Sampler, request: Request, reasoning_open: bool) -> Episode:
        """`reasoning_open` says that the prompt has opened the reasoning."""
        reply = yield sampler.submit([request])[0]
        trajectory = Trajectory.from_prompt(request.prompt).with_completion(reply)
        if reply.finished or not self.answer_tokens:
            return trajectory
        said = self.marks.reply(self.source.text(reply.tokens), reasoning_open=reasoning_open)
        trajectory = trajectory.with_context(self._lead_in(still_reasoning=said is None))
        params, seed = replace(request.params, masks=False), stream_seed(request.seed)
        forced = Request(trajectory.tokens, self.answer_tokens, seed, params)
        answer = yield sampler.submit([forced])[0]
        return trajectory.with_context(answer.tokens)

    @property
    def reserve(self) -> int:
        """Tokens that may follow the reply, at most."""
        if not self.answer_tokens:
            return 0
        return self.answer_tokens + max(len(self._lead_in(still)) for still in (True, False))

    def _lead_in(self, still_reasoning: bool) -> list[int]:
        closing = self.marks.closing if still_reasoning else "\n\n"
        text = closing + (self.answer_opening or _OPENING)
        return self.source.tokenizer.encode(text, add_special_tokens=False)


def run_episodes(
    episodes: Iterable[Episode],
    sampler: Sampler,
    on_done: Callable[[int, Trajectory], None],
    stop: Callable[[], bool] = bool,
) -> None:
    """Hand each trajectory to `on_done`, with its episode's index, as soon as it is complete.

    Once `stop()` is true the unfinished episodes are abandoned. Every rank must call this.
    """
    failures: list[Exception] = []

    def advance(index: int, episode: Episode, done: Future[Any] | None = None) -> None:
        if failures or (done is not None and done.cancelled()):
            return
        try:
            try:
                awaited = episode.send(None if done is None else done.result())
            except StopIteration as end:
                on_done(index, end.value)
            else:
                awaited.add_done_callback(functools.partial(advance, index, episode))
        except Exception as error:  # a future would only log it
            failures.append(error)

    for index, episode in enumerate(episodes):
        advance(index, episode)
    sampler.wait(lambda: stop() or bool(failures))
    if failures:
        raise failures[0]
