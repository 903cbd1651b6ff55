"""The token ids between two of the model's turns.

They come from rendering a stand-in chat, never the real one: templates rewrite earlier turns, and
the same text may have other ids than those that were sampled.
"""

import itertools
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

from egrsd_ds.data.chat_template import ASKS, REPLIES, REPLY
from egrsd_ds.data.problem import GAP, Message
from egrsd_ds.data.prompts import StudentPrompts
from egrsd_ds.errors import UserError
from egrsd_ds.tools.call_bodies import Call
from egrsd_ds.tools.call_format import as_message
from egrsd_ds.tools.outcome import Outcome
from egrsd_ds.tools.schemas import Schema


class Bridges:
    """Closes the model's turn, writes what answers it, and opens the model's next turn."""

    def __init__(self, prompts: StudentPrompts, end_tokens: Sequence[int]) -> None:
        self._prompts, self._tokenizer = prompts, prompts.tokenizer
        self._end_tokens = end_tokens

    def render(self, messages: Sequence[Message], tools: Sequence[Schema] = ()) -> str:
        return self._prompts.render(messages, self._prompts.settings.thinking, tools)

    def ids(self, replies: Sequence[Message], last_token: int) -> tuple[int, ...]:
        """For `replies` of tools, or one of the user's, after a turn that ended in `last_token`."""
        alone, answered = (self._after_turn(replies, shown) for shown in ((), replies))
        shared = sum(1 for _ in itertools.takewhile(bool, map(int.__eq__, alone, answered)))
        # Where the template closes the turn, which it may do with another token in a longer chat.
        end = next((at for at, token in enumerate(alone) if token in self._closers), len(alone))
        if last_token in self._end_tokens and last_token in alone[: min(end, shared)]:
            return answered[alone.index(last_token) + 1 :]  # at a --stop-token that ends a call
        if end <= shared and end < len(alone):
            return answered[end + (last_token in self._closers) :]
        # Some close a turn by opening the next, with a token at which the model has stopped.
        return answered[shared + (answered[shared : shared + 1] == (last_token,)) :]

    def check(self, message: Message) -> None:
        """Refuse a template that leaves out a reply of this kind."""
        with suppress(ValueError):  # a `UserError` too
            ids = (self.ids([{**message, "content": x}], self._end_tokens[0]) for x in ("1", "2 3"))
            if len(set(ids)) == 2:
                return
        raise UserError(
            f"The chat template cannot put a message with the role `{message['role']}` after the "
            "model's turn, so the model would never see it. Give another with --chat-template."
        )

    def bounded(self, reply: Outcome, tokens: int) -> Outcome:
        """With about so many tokens at most, and none of them a control token."""
        text = self._controls.sub(lambda found: f"{found[0][0]} {found[0][1:]}", reply.text)
        ids = self._encoded(text)
        if len(ids) <= tokens:
            return reply._replace(text=text)
        half = max((tokens - len(self._encoded(GAP))) // 2, 1)
        start, end = (self._tokenizer.decode(list(part)) for part in (ids[:half], ids[-half:]))
        return reply._replace(text=start + GAP + end, cut=True)

    def _after_turn(self, replies: Sequence[Message], shown: Sequence[Message]) -> tuple[int, ...]:
        """From the last word of a stand-in turn that `replies` could answer."""
        first, turn = replies[0], dict[str, Any](REPLIES)
        if first["role"] == "tool":
            turn = as_message("", [Call(first["name"], {"Key0": REPLY}, first.get("tool_call_id"))])
        text = self.render([ASKS, turn, *shown])
        return self._encoded(text[text.index(REPLY) :])

    def _encoded(self, text: str) -> tuple[int, ...]:
        return tuple(self._tokenizer.encode(text, add_special_tokens=False, verbose=False))

    @cached_property
    def _closers(self) -> set[int]:
        """The end tokens that close a turn, unlike ordinary text at which the model is stopped."""
        added = self._tokenizer.added_tokens_decoder
        special = (token for token in self._end_tokens if token in added and added[token].special)
        return {self._end_tokens[0], *special}

    @cached_property
    def _controls(self) -> re.Pattern[str]:
        """Spelled out in a web page or a file, one would end the turn or start a second text."""
        added = self._tokenizer.added_tokens_decoder
        texts = [x.content for at, x in added.items() if x.special or at in self._closers]
        spelled = [re.escape(text) for text in texts if len(text.strip()) > 2]
        return re.compile("|".join(spelled) or "(?!)")
