"""`Counterpart`: the user's tools, environment and simulated user, as episodes reach them."""

import copy
import functools
import inspect
import logging
import reprlib
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from egrsd_ds.config.episodes import EpisodeSettings
from egrsd_ds.config.objects import PythonObject
from egrsd_ds.data.problem import Message, Problem
from egrsd_ds.errors import UserError
from egrsd_ds.rewards.custom import (
    describe_error,
    find_function,
    finite_number,
    function_name,
    named_row,
)
from egrsd_ds.rewards.event_loop import EventLoop
from egrsd_ds.tools.outcome import Outcome, as_text, outcome_of
from egrsd_ds.tools.processes import ToolProcesses
from egrsd_ds.tools.schemas import Schema, by_name, methods_of, schema_of
from egrsd_ds.tools.threads import Lane, Overran

logger = logging.getLogger(__name__)

_CHARACTERS_PER_TOKEN = 16  # at most, in all but runs of one character
_PATIENCE = 10  # times --tool-timeout, for the calls that no error reply can stand in for
_COLUMN = "environment"  # chooses among several


@dataclass
class Session:
    """One episode's thread and instance of the environment. Later episodes use both again."""

    kind: str | None  # which of several environments
    lane: Lane = field(default_factory=Lane)
    environment: Any = None
    sound: bool = True  # False once a call was given up, which may still change the instance


class Counterpart:
    """Everything that answers the model. Its calls return at once, with a future.

    Making one imports and checks the user's code. A tool's fault becomes its reply, and any other
    fault a `UserError`. A future raises `Overran` if its call takes too long.
    """

    def __init__(self, settings: EpisodeSettings) -> None:
        self.settings, self._loop = settings, EventLoop("tools")
        self.characters = _CHARACTERS_PER_TOKEN * settings.max_reply_tokens
        self._free: dict[str | None, list[Session]] = defaultdict(list)
        self._own = threading.local()  # `held`, of each thread that runs episodes
        self._warned: set[str] = set()
        self._processes: ToolProcesses | None = None
        found = [(path, find_function(path, f"--tools {path}", "tools")) for path in settings.tools]
        self._tools = by_name((_name_of(path, tool), tool) for path, tool in found)
        self._respond = _responder(settings.respond) if settings.respond else None
        self._factories = _factories(settings.environment)
        self._schemas: dict[str | None, tuple[Schema, ...]] = {}
        self.gives_reward = False
        try:
            for kind in self._factories:
                self._examine(kind)
        except BaseException:
            self.close()
            raise
        isolated = settings.tool_isolation == "process"
        self._paths = {
            _name_of(path, tool): path
            for path, tool in found
            if isolated and not isinstance(path, PythonObject)
        }
        if self._paths:
            paths = list(self._paths.values())
            self._processes = ToolProcesses(paths, settings.tool_timeout, self.characters)

    @property
    def all_schemas(self) -> list[Schema]:
        return [schema for schemas in self._schemas.values() for schema in schemas]

    def schemas(self, problem: Problem) -> tuple[Schema, ...]:
        """Of the tools that the model may call for this problem."""
        return self._schemas[self._kind(problem)]

    @contextmanager
    def session(self, problem: Problem) -> Iterator[Session]:
        kind = self._kind(problem)
        try:
            session = self._free[kind].pop()
        except IndexError:
            session = Session(kind)
        try:
            yield session
        except BaseException:  # a call may be under way
            session.lane.close(interrupt=True)
            raise
        if not session.sound:
            session.lane.close()
        else:
            vars(self._own).get("held", self._free[kind]).append(session)

    @contextmanager
    def holding(self) -> Iterator[None]:
        """Until the block ends, this thread's environments stay unused for rewards to read."""
        own = vars(self._own)  # another thread may be the one that ends it
        own["held"] = held = list[Session]()
        try:
            yield
        finally:
            del own["held"]
            for session in held:
                self._free[session.kind].append(session)

    def reset(self, session: Session, problem: Problem) -> Future[str]:
        """Start the environment, and get what it adds to the user's message."""
        several = None not in self._factories
        row = {k: x for k, x in _row_of(problem).items() if not (several and k == _COLUMN)}

        def reset() -> str:
            if session.environment is None:
                session.environment = self._factories[session.kind]()
            opening = self._loop.resolved(session.environment.reset(**row))
            return "" if opening is None else as_text(opening)

        return self._patiently(session, reset, "--environment's reset", problem)

    def call(self, session: Session, name: str, arguments: Mapping[str, Any]) -> Future[Outcome]:
        if self._processes is not None and name in self._paths:
            apart = functools.partial(self._processes.call, self._paths[name], arguments)
            return session.lane.submit(apart, None)
        tools = self._tools | (methods_of(session.environment) if self.settings.environment else {})

        def call() -> Any:
            if name not in tools:
                raise ValueError(f"Tool {name} not found.")
            return self._loop.resolved(tools[name](**copy.deepcopy(dict(arguments))))

        bounded = functools.partial(outcome_of, call, self.characters)
        return session.lane.submit(bounded, self.settings.tool_timeout)

    def respond(
        self, session: Session, messages: Sequence[Message], problem: Problem
    ) -> Future[str | None]:
        """The user's next message, or None at the end of the episode."""
        arguments = copy.deepcopy([dict(message) for message in messages]), _row_of(problem)

        def respond() -> str | None:
            assert self._respond is not None
            said = self._loop.resolved(self._respond(*arguments))
            if isinstance(said, Mapping) and said.get("role", "user") == "user":
                said = said.get("content", said)
            if said is None or isinstance(said, str):
                return said
            raise TypeError(f"it must return a text or None, not {reprlib.repr(said)}")

        return self._patiently(session, respond, "--respond", problem)

    def reward(self, session: Session, problem: Problem) -> Future[float | None]:
        """The environment's own, or None if it gives none."""

        def reward() -> float | None:
            value = self._loop.resolved(getattr(session.environment, "get_reward", lambda: None)())
            if value is not None and finite_number(value) is None:
                raise TypeError(f"it must return a finite number, not {reprlib.repr(value)}")
            return None if value is None else float(value)

        return self._patiently(session, reward, "--environment's get_reward", problem)

    def note(self, name: str, outcome: Outcome) -> None:
        """Show each tool's first failure, since a fault in its code looks like a bad call."""
        self._loop.suspect |= outcome.overran
        if outcome.failed and any(x["function"]["name"] == name for x in self.all_schemas):
            self.warn_once(
                f"tool {name}",
                f"A call of the tool {name} failed, and the model was told {outcome.text[:300]}. "
                "More like it are only counted.",
            )

    def warn_once(self, topic: str, message: str) -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            logger.warning("%s", message)

    def close(self) -> None:
        for session in (session for free in self._free.values() for session in free):
            session.lane.close()
        self._free.clear()
        self._loop.close()
        if self._processes is not None:
            self._processes.close()

    def _kind(self, problem: Problem) -> str | None:
        if None in self._factories:
            return None
        kind = problem.columns.get(_COLUMN)
        if not isinstance(kind, str) or kind not in self._factories:
            row = named_row(problem.problem, problem.where)
            raise UserError(
                f"{row} has {kind!r} in its column `{_COLUMN}`, which must name one of "
                f"the environments: {', '.join(map(str, self._factories))}."
            )
        return kind

    def _examine(self, kind: str | None) -> None:
        """Learn the tools from a first instance, which the first episode then gets."""
        session, tools = Session(kind), self._tools
        self._free[kind].append(session)
        if path := self.settings.environment:
            label = f"--environment {path}"
            try:
                session.environment = self._patiently(
                    session, self._factories[kind], label
                ).result()
            except Overran:
                raise self.too_slow(label) from None
            if not callable(getattr(session.environment, "reset", None)):
                raise UserError(f"{label} needs a method reset(self, **row), to start an episode.")
            self.gives_reward |= callable(getattr(session.environment, "get_reward", None))
            tools = by_name([*tools.items(), *methods_of(session.environment).items()])
        self._schemas[kind] = tuple(schema_of(name, tool) for name, tool in tools.items())

    def too_slow(self, label: str) -> UserError:
        return UserError(
            f"{label} did not return within {_PATIENCE * self.settings.tool_timeout:g} s, which is "
            f"{_PATIENCE} times --tool-timeout. Raise that, or mend it."
        )

    def _patiently(
        self, session: Session, call: Callable[[], Any], label: str, problem: Problem | None = None
    ) -> Future[Any]:
        def explained() -> Any:
            try:
                return call()
            except (Exception, SystemExit, KeyboardInterrupt) as error:
                row = (
                    f" The row was {named_row(problem.problem, problem.where)}." if problem else ""
                )
                raise UserError(
                    f"{label} raised {describe_error(error, __file__)}.{row}"
                ) from error

        return session.lane.submit(explained, _PATIENCE * self.settings.tool_timeout)


def _name_of(path: str, tool: Callable[..., Any]) -> str:
    return function_name(tool) if isinstance(path, PythonObject) else path.rpartition(":")[2]


def _row_of(problem: Problem) -> dict[str, Any]:
    """A copy, since a problem's rollouts share its row and may each change theirs."""
    texts = {"problem": problem.problem, "solution": problem.solution, "answer": problem.answer}
    return copy.deepcopy(dict(problem.columns or texts))


def _responder(path: str) -> Callable[..., Any]:
    function = find_function(path, f"--respond {path}", "respond")
    try:
        inspect.signature(function).bind([], {})
    except TypeError as error:
        raise UserError(f"--respond {path} must take (messages, row): {error}.") from error
    except ValueError:
        pass  # compiled functions may have no signature
    return function


def _factories(path: str | None) -> dict[str | None, Any]:
    """By the name that a row chooses it by, or under None if there is no choice."""
    if path is None:
        return {None: None}
    found = find_function(path, f"--environment {path}", "environment", or_dict=True)
    if not isinstance(found, Mapping):
        return {None: found}
    if not found or not all(isinstance(k, str) and callable(x) for k, x in found.items()):
        raise UserError(f"--environment {path} must give a class for each environment's name.")
    return dict(found)
