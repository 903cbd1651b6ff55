"""The episode in which tools, an environment or a simulated user answer the model."""

from collections import Counter
from collections.abc import Generator, Sequence
from concurrent.futures import Future
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from egrsd_ds.data.problem import Message, Problem
from egrsd_ds.data.prompts import StudentPrompts
from egrsd_ds.models.source import ModelSource
from egrsd_ds.rollout.episodes import Ask, Episode, EpisodeKind, SingleTurn, Start
from egrsd_ds.rollout.protocol import FixedSampler, Request, stream_seed
from egrsd_ds.rollout.trajectory import Trajectory
from egrsd_ds.tools.bridges import Bridges
from egrsd_ds.tools.call_format import CallFormat, Parsed, as_message, call_format
from egrsd_ds.tools.counterpart import Counterpart, Session
from egrsd_ds.tools.outcome import Outcome
from egrsd_ds.tools.threads import Overran
from egrsd_ds.tools.transcript import COUNTS, CUTS, Transcript, Turn

T = TypeVar("T")
Waits = Generator[Future[Any], Any, T]
Reply = tuple[Message, Outcome]  # a message without its content, and that

_LEAST_TOKENS = 16  # a reply that would have to be cut to fewer ends the episode


@dataclass
class _Progress:
    """One episode so far."""

    problem: Problem  # with what the environment has added
    session: Session
    first: Request
    trajectory: Trajectory
    reasoning_open: bool  # at the start of the next turn
    turns: list[Turn] = field(default_factory=list)
    messages: list[Message] = field(default_factory=list)
    counts: Counter[str] = field(default_factory=Counter)

    @property
    def left(self) -> int:
        """Tokens for all further turns and replies."""
        return self.first.longest - len(self.trajectory.tokens)


@dataclass(frozen=True, kw_only=True)
class MultiTurn(EpisodeKind):
    """After each of the model's turns, the tools answer its calls, or else the user answers it.

    The episode ends when neither does. It is cut off at --max-turns, or when its tokens run out.
    """

    prompts: StudentPrompts
    counterpart: Counterpart = field()
    bridges: Bridges
    calls_in: CallFormat | None  # None if there are no tools

    def __call__(self, sampler: FixedSampler, problem: Problem, ask: Ask) -> Episode:
        with self.counterpart.session(problem) as session:
            opening, (first, opened) = yield from self._start(session, problem, ask)
            problem = replace(problem, problem=problem.problem + opening)
            now = _Progress(problem, session, first, Trajectory.from_prompt(first.prompt), opened)
            while True:
                parsed = yield from self._turn(sampler, now)
                replies = yield from self._answer(parsed, now)
                if not (replies and self._append(replies, now)):
                    break
            reward = yield from self._reward(session, problem)
            counts = {name: now.counts[name] for name in COUNTS} | {"turns": len(now.turns)}
            said = tuple(now.turns), tuple(now.messages)
            return replace(
                now.trajectory,
                finished=now.trajectory.finished and not any(counts[name] for name in CUTS),
                transcript=Transcript(*said, opening, reward, counts, session.environment),
            )

    def equipped(self, problem: Problem) -> Problem:
        """The tools that can be called take the place of any that the row lists."""
        return replace(problem, tools=self.counterpart.schemas(problem) or problem.tools)

    def between_turns(self) -> dict[str, str]:
        replies = {}
        for schema in self.counterpart.all_schemas[:1]:
            named = {"role": "tool", "name": schema["function"]["name"]}
            replies["After a call"] = named | {"content": "[the tool's reply]"}
        if self.counterpart.settings.respond:
            replies["After any other turn"] = {"role": "user", "content": "[the user's message]"}
        end, decode = self.source.end_tokens[0], self.source.tokenizer.decode
        return {title: decode(list(self.bridges.ids([x], end))) for title, x in replies.items()}

    def holding(self) -> AbstractContextManager[None]:
        return self.counterpart.holding()

    @property
    def has_environment(self) -> bool:
        return self.counterpart.settings.environment is not None

    @property
    def at_once(self) -> int:
        return self.counterpart.settings.concurrent_episodes

    def _start(self, session: Session, problem: Problem, ask: Ask) -> Waits[tuple[str, Start]]:
        """What the environment adds to the user's message, and the request with it."""
        if not self.has_environment:
            return "", ask(problem)
        try:
            whole = yield self.counterpart.reset(session, problem)
        except Overran:
            raise self.counterpart.too_slow("--environment's reset") from None
        opening, tokens = whole, None
        while (start := ask(replace(problem, problem=problem.problem + opening)))[0].max_tokens < 1:
            tokens = (ask(problem).request.max_tokens if tokens is None else tokens) // 2
            opening = self.bridges.bounded(Outcome(whole), tokens).text if tokens > 1 else ""
        if tokens is not None:
            self.counterpart.warn_once(
                "reset",
                "What the environment's reset returned left the model no room in the window, so it "
                "lost its middle. Raise --max-length.",
            )
        return opening, start

    def _turn(self, sampler: FixedSampler, now: _Progress) -> Waits[Parsed]:
        first, number = now.first, len(now.turns)
        tokens = min(now.left, self.counterpart.settings.max_turn_tokens or now.left)
        seed = stream_seed(first.seed, number) if number else first.seed
        request = replace(first, prompt=now.trajectory.tokens, max_tokens=tokens, seed=seed)
        request = replace(request, episode=first.seed)
        if number + 1 != self.counterpart.settings.max_turns:
            request = replace(request, grows_to=first.longest)
        completion = yield sampler.submit([request])[0]
        now.trajectory = now.trajectory.with_completion(completion)
        text = ("" if number else now.problem.prefill) + self.source.text(completion.tokens)
        now.turns.append(Turn(text, now.reasoning_open))
        message, parsed = self._read(now.problem, now.turns[-1], completion.tokens[-1])
        now.messages.append(message)
        return parsed

    def _answer(self, parsed: Parsed, now: _Progress) -> Waits[list[Reply]]:
        """The replies to the last turn, if any. A call that no turn could follow is not made."""
        if not (now.trajectory.finished or now.left):
            now.counts["token_limit"] = 1
        elif not (parsed.calls or parsed.fault):
            return (yield from self._respond(now))
        elif len(now.turns) == self.counterpart.settings.max_turns:
            now.counts["turn_limit"] = 1
        else:
            return (yield from self._run(now.session, parsed, now.counts))
        return []

    def _append(self, replies: list[Reply], now: _Progress) -> bool:
        """Whether there is another turn. Either way, the replies are the last one's hindsight."""
        now.turns[-1] = now.turns[-1]._replace(effect="\n".join(x.text for _, x in replies))
        is_last = len(now.turns) == self.counterpart.settings.max_turns
        fitted = None if is_last else self._fitted(replies, now.trajectory.tokens[-1], now.left)
        if fitted is None:
            now.counts["turn_limit" if is_last else "token_limit"] = 1
            return False
        replies, ids = fitted
        now.counts["cut_replies"] += sum(outcome.cut for _, outcome in replies)
        now.messages += _filled(replies)
        now.trajectory = now.trajectory.with_context(ids)
        now.reasoning_open = self.marks.left_open(self.source.tokenizer.decode(list(ids)))
        return True

    def _read(self, problem: Problem, turn: Turn, last_token: int) -> tuple[Message, Parsed]:
        """The turn as a message, and its calls. One inside the reasoning is only thought of."""
        if self.calls_in is None:
            return as_message(turn.text, ()), Parsed(turn.text)
        marks, (text, opened, _) = self.marks, turn
        # An end mark with no start before it may be the header of a reply, but not in think tags.
        may_lead = not opened and (marks.is_think or marks.start in text)
        ahead = text.partition(marks.start)[0] if may_lead else ""
        text = text.removeprefix(ahead)
        reply = marks.reply(text, reasoning_open=opened)
        # Some models go from their reasoning to a call without closing it, and then stop.
        if reply is None and not marks.is_think and last_token in self.source.end_tokens:
            parsed = self.calls_in(text, problem.tools)
            reasoning, content = parsed.content, ahead
        else:
            said, reasoning = ahead + (reply or ""), text.removesuffix(reply or "")
            parsed = self.calls_in(said, problem.tools)
            content = said if parsed.fault else parsed.content
        message = as_message(content.strip(), parsed.calls)
        if reasoning := self.marks.plain(reasoning):
            message["reasoning_content"] = reasoning
        return message, parsed

    def _run(self, session: Session, parsed: Parsed, counts: Counter[str]) -> Waits[list[Reply]]:
        """The calls in their order, since each may change what the next one finds."""
        replies: list[Reply] = []
        for call in parsed.calls:
            if any(outcome.overran for _, outcome in replies):
                outcome = Outcome.error("This call was not made, as one before it took too long.")
            else:
                try:
                    outcome = yield self.counterpart.call(session, call.name, call.arguments)
                except Overran:
                    session.sound = False
                    outcome = Outcome.timeout(self.counterpart.settings.tool_timeout)
                self.counterpart.note(call.name, outcome)
            named = {"role": "tool", "name": self.bridges.bounded(Outcome(call.name), 64).text}
            replies.append((named | ({"tool_call_id": call.id} if call.id else {}), outcome))
        if parsed.fault:
            cause = f"The call could not be read: {parsed.fault}."
            replies.append(({"role": "tool", "name": "unknown"}, Outcome.error(cause)))
        counts["tool_calls"] += len(replies)
        counts["failed_calls"] += sum(outcome.failed for _, outcome in replies)
        counts["timeouts"] += sum(outcome.overran for _, outcome in replies)
        return self._bounded(replies, self.counterpart.settings.max_reply_tokens)

    def _respond(self, now: _Progress) -> Waits[list[Reply]]:
        if self.counterpart.settings.respond is None:
            return []
        chat = [*self.prompts.messages(now.problem), *now.messages]
        try:
            said = yield self.counterpart.respond(now.session, chat, now.problem)
        except Overran:
            now.session.sound, now.counts["silent_user"] = False, 1
            slow = self.counterpart.too_slow("--respond")
            self.counterpart.warn_once("respond", f"{slow} Such episodes count as cut off.")
            return []
        if said is None:
            return []
        reply = {"role": "user"}, Outcome(said).within(self.counterpart.characters)
        return self._bounded([reply], self.counterpart.settings.max_reply_tokens)

    def _reward(self, session: Session, problem: Problem) -> Waits[float | None]:
        if not self.counterpart.gives_reward:
            return None
        try:
            return (yield self.counterpart.reward(session, problem))
        except Overran:
            if session.sound:
                raise self.counterpart.too_slow("--environment's get_reward") from None
            return None  # it waits for the tool that hangs, which must not end the run

    def _fitted(
        self, replies: list[Reply], last_token: int, left: int
    ) -> tuple[list[Reply], tuple[int, ...]] | None:
        """The replies and their ids. If they would leave the model no token, they leave it half."""
        if len(ids := self.bridges.ids(_filled(replies), last_token)) < left:
            return replies, ids
        frame = self.bridges.ids(
            [{**message, "content": "."} for message, _ in replies], last_token
        )
        share = (left - len(frame)) // (2 * len(replies))
        if share < _LEAST_TOKENS:
            return None
        replies = self._bounded(replies, share)
        ids = self.bridges.ids(_filled(replies), last_token)
        return (replies, ids) if len(ids) < left else None

    def _bounded(self, replies: Sequence[Reply], tokens: int) -> list[Reply]:
        return [(message, self.bridges.bounded(outcome, tokens)) for message, outcome in replies]


def _filled(replies: Sequence[Reply]) -> list[Message]:
    return [{**message, "content": outcome.text} for message, outcome in replies]


def open_episode(
    source: ModelSource,
    prompts: StudentPrompts,
    counterpart: Counterpart | None,
    answer_tokens: int | None = None,
) -> EpisodeKind:
    """How a trajectory is made. It refuses a chat template that cannot hold such an episode."""
    if counterpart is None:
        opening = prompts.settings.answer_opening
        return SingleTurn(source, prompts.marks, answer_tokens or 0, opening)
    bridges, calls_in = Bridges(prompts, source.end_tokens), None
    if counterpart.all_schemas:
        calls_in = call_format(bridges.render, source.tokenizer, prompts.marks)
        bridges.check({"role": "tool", "name": "tool"})
    if counterpart.settings.respond:
        bridges.check({"role": "user"})
    return MultiTurn(
        *(source, prompts.marks),
        prompts=prompts,
        counterpart=counterpart,
        bridges=bridges,
        calls_in=calls_in,
    )
