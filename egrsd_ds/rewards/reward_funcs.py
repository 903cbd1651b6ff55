"""Reward functions with the signature of TRL's GRPO trainer, called as that trainer calls them.

They run in this process and on the calling thread, so closures, models on a GPU and libraries that
use signals all work. No limit of time or memory applies to them.

`prompts` holds the column `prompt`, or else the problem's text. If that column is a list of
messages, so is each completion. An evaluation calls a function on each sample alone, and a sample
that none scores counts as wrong.
"""

import copy
import functools
import inspect
import math
import reprlib
from collections import Counter
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from statistics import fmean
from types import SimpleNamespace
from typing import Any, Protocol

from egrsd_ds.config.reward import GradingSettings
from egrsd_ds.errors import UserError
from egrsd_ds.rewards.custom import (
    describe_error,
    find_function,
    finite_number,
    function_name,
    named_row,
    valid_text,
)
from egrsd_ds.rewards.event_loop import EventLoop
from egrsd_ds.rewards.verdict import UNSCORED, Verdict

_NOT_COLUMNS = ("prompt", "completion", "completion_ids")  # TRL does not pass these on either
_LONGEST_EXTRA = 20_000  # characters of a logged text, which MLflow is sent again and again


class Played(Protocol):
    """What the rewards may read of an episode in which something answered the model."""

    @property
    def messages(self) -> Sequence[Mapping[str, Any]]: ...

    @property
    def opening(self) -> str: ...

    @property
    def reward(self) -> float | None: ...

    @property
    def environment(self) -> Any: ...


def environment(environment_rewards: Sequence[float | None], **_: Any) -> Sequence[float | None]:
    """The reward function that stands for an environment's `get_reward`. Stored runs name it."""
    return environment_rewards


@dataclass(frozen=True)
class Attempt:
    """One completion, with all that a reward function may ask about it."""

    text: str
    token_ids: Sequence[int]
    question: str
    row: Mapping[str, Any]
    answer: str | None = None  # as the built-in rules find it, for the logs
    where: str = ""  # the row's file and line
    episode: Played | None = None  # of which `text` is the last turn

    @property
    def named(self) -> str:
        """Its row, as a message shows it."""
        return named_row(self.question, self.where)

    @property
    def prompt(self) -> Any:
        """The row's own `prompt`, which may be a list of messages, or else the problem's text."""
        prompt = self.row.get("prompt") or self.question
        if not (opening := self.episode and self.episode.opening):
            return prompt
        if isinstance(prompt, list) and isinstance(content := prompt[-1].get("content"), str):
            return [*prompt[:-1], {**prompt[-1], "content": content + opening}]
        return prompt + opening if isinstance(prompt, str) else prompt

    @property
    def messages(self) -> list[Any]:
        """All that follow the prompt."""
        if self.episode is None:
            return [{"role": "assistant", "content": self.text}]
        return copy.deepcopy(list(self.episode.messages))

    @property
    def completion(self) -> Any:
        """The messages if the prompt is a chat, and else the text."""
        return self.messages if isinstance(self.prompt, list) else self.text


class RewardFuncs:
    """The functions of --reward-funcs. Their faults become `UserError`."""

    def __init__(self, settings: GradingSettings) -> None:
        self._functions: dict[str, Callable[..., Any]] = {}
        seen: Counter[str] = Counter()
        for path in settings.reward_funcs:
            function = find_function(path, f"--reward-funcs {path}", "reward_funcs")
            seen[name := function_name(function)] += 1
            self._functions[name if seen[name] == 1 else f"{name}_{seen[name]}"] = function
            _check_signature(function, name)
        self._weights = settings.reward_weights or (1.0,) * len(self._functions)
        self._loop = EventLoop("rewards")
        # Training replaces it with transformers' own before each step.
        self.trainer_state: Any = SimpleNamespace(global_step=0, max_steps=1, epoch=0.0)

    def __call__(self, attempts: Sequence[Attempt]) -> list[Verdict]:
        """Call each function once, on all of `attempts`."""
        if not attempts:
            return []
        logs = _Logs(len(attempts))
        results: dict[str, Any] = {}
        pending: dict[str, Awaitable[Any]] = {}
        for name, function in self._functions.items():
            with _explained(name, attempts, functools.partial(self._fails_alone, function)):
                result = function(**self._arguments(attempts, logs))
            (pending if inspect.isawaitable(result) else results)[name] = result
        results |= self._awaited(pending, attempts)
        columns = {name: _checked(results[name], name, attempts) for name in self._functions}
        metrics = {name: fmean(values) for name, values in logs.metrics.items()}
        verdicts = []
        for at, attempt in enumerate(attempts):
            rewards = {name: column[at] for name, column in columns.items()}
            weighted = zip(self._weights, rewards.values(), strict=True)
            terms = [weight * reward for weight, reward in weighted if reward is not None]
            score = math.fsum(terms)
            verdicts.append(
                Verdict(
                    score,
                    score >= 1,
                    attempt.answer,
                    "graded" if terms else UNSCORED,
                    "" if terms else "Every reward function returned None.",
                    rewards=rewards,
                    metrics=metrics,
                    extra={name: column[at] for name, column in logs.columns.items()},
                )
            )
        return verdicts

    @property
    def are_the_users(self) -> bool:
        """Whether any is more than an environment's own reward."""
        return any(function is not environment for function in self._functions.values())

    def close(self) -> None:
        """End the thread that ran the asynchronous functions."""
        self._loop.close()

    def _fails_alone(self, function: Callable[..., Any], attempts: Sequence[Attempt]) -> bool:
        try:
            function(**self._arguments(attempts, _Logs(len(attempts))))
        except (Exception, SystemExit):
            return True
        return False

    def _arguments(self, attempts: Sequence[Attempt], logs: "_Logs") -> dict[str, Any]:
        names = dict.fromkeys(name for attempt in attempts for name in attempt.row)
        return {
            **{n: [a.row.get(n) for a in attempts] for n in names if n not in _NOT_COLUMNS},
            "prompts": [attempt.prompt for attempt in attempts],
            "completions": [attempt.completion for attempt in attempts],
            "completion_ids": [list(attempt.token_ids) for attempt in attempts],
            "trainer_state": self.trainer_state,
            "log_extra": logs.extra,
            "log_metric": logs.metric,
            **_of_episodes(attempts),
        }

    def _awaited(
        self, pending: Mapping[str, Awaitable[Any]], attempts: Sequence[Attempt]
    ) -> dict[str, Any]:
        """They run side by side."""

        async def finish(name: str) -> Any:
            with _explained(name, attempts):
                return await pending[name]

        running = {name: self._loop.start(finish(name)) for name in pending}
        return {name: future.result() for name, future in running.items()}


class _Logs:
    """What the functions pass to TRL's `log_metric` and `log_extra` during one call."""

    def __init__(self, count: int) -> None:
        self.metrics: dict[str, list[float]] = {}
        self.columns: dict[str, list[Any]] = {}
        self._count = count

    def metric(self, name: str, value: float) -> None:
        self.metrics.setdefault(str(name), []).append(float(value))

    def extra(self, column: str, values: Sequence[Any]) -> None:
        if len(values) != self._count:
            raise ValueError(f"log_extra got {len(values)} values for {self._count} completions")
        self.columns[valid_text(str(column))] = [
            x if isinstance(x, int | float | None) else valid_text(str(x)[:_LONGEST_EXTRA])
            for x in values
        ]


def _of_episodes(attempts: Sequence[Attempt]) -> dict[str, Any]:
    episodes = [attempt.episode for attempt in attempts]
    if not any(episodes):
        return {}
    found = {
        "transcripts": [attempt.messages for attempt in attempts],
        "environment_rewards": [each and each.reward for each in episodes],
    }
    instances = [each and each.environment for each in episodes]
    return found | ({"environments": instances} if any(x is not None for x in instances) else {})


def _check_signature(function: Callable[..., Any], name: str) -> None:
    try:
        kinds = [each.kind for each in inspect.signature(function).parameters.values()]
    except ValueError:
        return  # compiled functions may have no signature
    if inspect.Parameter.VAR_KEYWORD not in kinds:
        raise UserError(
            f"The reward function {name} must accept **kwargs, since it is given `prompts`, "
            "`completions`, `completion_ids` and every column by name. For a function of "
            "(completion, row), use --reward-function."
        )


@contextmanager
def _explained(
    name: str,
    attempts: Sequence[Attempt],
    fails_alone: Callable[[Sequence[Attempt]], bool] = lambda attempts: False,
) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except (Exception, SystemExit) as error:
        first = attempts[0]
        form = (
            ("a list of messages" if first.episode else "a list of one message")
            if isinstance(first.prompt, list)
            else "a string"
        )
        raise UserError(
            f"The reward function {name} raised {describe_error(error, __file__)}. It was given "
            f"{len(attempts)} completion(s), each as {form}, with the columns "
            f"{', '.join(first.row)}. {_suspects(attempts, fails_alone)}"
        ) from error


def _suspects(attempts: Sequence[Attempt], fails_alone: Callable[[Sequence[Attempt]], bool]) -> str:
    """Which row made a call fail, found by trying each one's completions on their own."""
    rows: dict[str, list[Attempt]] = {}
    for attempt in attempts:
        rows.setdefault(attempt.named, []).append(attempt)
    for row, own in rows.items():
        if len(rows) == 1 or fails_alone(own):
            return f"The row was {row}."
    return f"The {len(rows)} rows began with {'; '.join(list(rows)[:4])}."


def _checked(result: Any, name: str, attempts: Sequence[Attempt]) -> list[float | None]:
    try:
        values = None if isinstance(result, str | bytes | Mapping) else list(result)
    except TypeError:
        values = None
    if values is None or len(values) != len(attempts):
        raise UserError(
            f"The reward function {name} returned {reprlib.repr(result)} for {len(attempts)} "
            "completion(s). Return a list with one reward for each."
        )
    rewards = [None if value is None else finite_number(value) for value in values]
    for value, reward, attempt in zip(values, rewards, attempts, strict=True):
        if reward is None and value is not None:
            raise UserError(
                f"The reward function {name} returned {reprlib.repr(value)} for the problem "
                f"{attempt.named}. Return a finite number, or None where the function "
                "does not apply."
            )
    return rewards
