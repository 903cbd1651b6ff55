"""Which columns of a row hold the parts of its chat.

- OpenAI: `messages` with `tool_calls` or `function_call`, content parts and `weight`; `input` with
  `preferred_output`.
- Anthropic: Blocks of `text`, `thinking`, `tool_use` and `tool_result`, and tools with an
  `input_schema`.
- ShareGPT, LLaMA-Factory: `conversations` with `from` and `value`, `function_call` and
  `observation`; Alpaca's `history`.
- TRL: `messages`; `prompt` with `completion` or `chosen`; `chosen` alone; an unpaired `label`.
- verl: `prompt` with `reward_model` and `extra_info`.
- ms-swift: `query`, `response` and `history`; the roles `tool_call` and `tool_response`; `loss`.
- XTuner: `conversation`, with an object for each question and its reply.
- Text with a template's markers: The turns of ChatML, Llama, Mistral, Gemma, Phi, DeepSeek, Granite
  and Cohere.

A key whose value is null counts as absent, since Parquet cannot tell the two apart. So a call's
arguments must be JSON text if one of them is to be null.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from egrsd_ds.data.cells import UnusableError, as_text
from egrsd_ds.data.columns import USUAL_NAMES, filled, find, heads, plain_name
from egrsd_ds.data.layouts import REPLIES
from egrsd_ds.data.location import Row
from egrsd_ds.data.marked_text import marked_turns, spoken_turns, without_end
from egrsd_ds.data.structures import decoded, is_absent
from egrsd_ds.data.tool_forms import read_tools
from egrsd_ds.data.transcripts import UNKNOWN_FORM, opened, read_parts, read_turns
from egrsd_ds.data.turns import NOT_TEXT, Turn
from egrsd_ds.rewards.extract import gold_from_solution

_CHATS = ("messages", "conversations", "conversation")
_MAYBE_CHATS = ("chat", "dialog", "dialogue", "contents", "trajectory")
_CHOSEN = ("chosen", "preferred_output", "chosen_response", "response_chosen")
_REJECTED = ("rejected", "non_preferred_output", "rejected_response", "response_rejected")
_HISTORIES = ("history", "chat_history", "conversation_history")
_TOOLS = ("tools", "functions")
_MEDIA = ("images", "image", "videos", "audios")
_PLACEHOLDER = re.compile(r"<(?:image|video|audio)>")
_CHAT_NAMES, _MAYBE_CHAT_NAMES = heads(*_CHATS), heads(*_MAYBE_CHATS)
_SPOKEN_NAMES = heads(*_CHATS, *_MAYBE_CHATS, "chosen", "text")
_USUAL_NAMES = heads(*USUAL_NAMES["problem"])
OWN_NAMES = heads(
    *(*_CHATS, *_MAYBE_CHATS, *_CHOSEN, *_HISTORIES, *_TOOLS, *_MEDIA),
    *("underway", "prefill", "demonstration"),
)


@dataclass
class ChatColumns:
    """Gathers a row's turns. `reserved` are the columns that a flag has given another use."""

    row: Row
    reserved: frozenset[str]
    column: str = ""  # the problem's
    text: str = ""  # what it holds, if that is no chat
    is_chat: bool = False  # that column holds messages
    is_marked: bool = False  # as text with a template's markers
    is_closed: bool = False  # and they end the last turn
    reply_column: str = ""
    is_replied: bool = False  # that column's reply is among the turns
    origins: dict[str, str] = field(default_factory=dict)
    doubt: str | None = None

    def asked(self, names: Sequence[str], *, only: bool, is_finished: bool) -> list[Turn]:
        """The turns of the first of `names`, or unless `only`, of a chat that stands in for it.

        In a prompt, every turn is given. `is_finished` reads it as a whole chat all the same.
        """
        self.column, cell = find(self.row, names) or ("", None)
        turns = self._turns(self.column, cell)
        is_usual = plain_name(self.column) in _USUAL_NAMES
        if not (only or turns or (is_usual and as_text(cell))):
            others = _CHATS if as_text(cell) else (*names, *_MAYBE_CHATS, "chosen", "text")
            for name, other in self._free(others):
                if turns := self._turns(name, other):
                    self.column = name
                    break
        if not turns:
            self.text = as_text(cell)
            return read_parts(cell, "user") or [Turn("user", self.text)]
        self.is_chat = True
        last_name = plain_name(self.column.rpartition(".")[2])
        is_prompt = "prompt" in last_name or last_name.startswith("input")
        if is_prompt and not is_finished:
            return [replace(turn, is_given=turn.is_given or not self.is_closed) for turn in turns]
        return turns

    def _turns(self, name: str, cell: Any) -> list[Turn] | None:
        last_name = plain_name(name.rpartition(".")[2])
        is_list = last_name in _MAYBE_CHAT_NAMES and not isinstance(cell, str | dict)
        if turns := read_turns(cell, last_name in _CHAT_NAMES or is_list, name == self.column):
            if [turn.role for turn in turns] != ["user"] or not marked_turns(turns[0].text):
                return turns
            cell = turns[0].text
        if not isinstance(cell, str):
            return None
        if marked := marked_turns(cell):
            self.is_marked, self.is_closed = True, marked[1]
            return marked[0]
        turns = spoken_turns(cell) if last_name in _SPOKEN_NAMES else None
        if not turns and last_name in _CHAT_NAMES and gold_from_solution(cell):
            raise UnusableError(UNKNOWN_FORM)  # it holds a reply that cannot be told apart
        return turns

    def with_context(self, turns: list[Turn]) -> list[Turn]:
        """With the turns that other columns put before the problem and after it."""
        earlier: list[Turn] = []
        for name, cell in self._free((*_HISTORIES, "context")):
            is_history = plain_name(name) != "context"
            found = _history(cell) if is_history else read_turns(cell)
            if found is not None:
                earlier, self.origins["history"] = self._without_own(found, turns), name
                break
            if is_history:
                self.doubt = f"The column {name!r} holds no list of turns, and is not read"
        count = next((at for at, turn in enumerate(turns) if turn.role != "system"), 0)
        turns = [*turns[:count], *earlier, *turns[count:]]
        for name, cell in self._free(("underway",)):
            if underway := read_turns(cell):
                self.origins["underway"] = name
                turns += [replace(turn, is_given=True) for turn in underway]
        return turns

    def _without_own(self, history: list[Turn], turns: list[Turn]) -> list[Turn]:
        """A history that was saved after the reply ends with the row's own exchange."""
        own = [turn.content for turn in turns if turn.role != "system"]
        own += [as_text(cell) for _, cell in filled(self.row, REPLIES)][:1]
        for count in (len(own), 1):
            if [turn.content for turn in history[-count:]] == own[:count]:
                return history[:-count] if history[-count].role == "user" else history
        return history

    def with_reply(self, turns: list[Turn], solution_names: Sequence[str]) -> list[Turn]:
        """With the reply that another column holds as messages."""
        has_own = turns[-1].role == "assistant" and not (turns[-1].is_given or turns[-1].is_empty)
        for name, cell in self._replies(has_own):
            reply = read_turns(cell) or read_parts(cell, "assistant")
            self.reply_column = name
            if has_own:  # it may be the rejected one
                asked = max((at for at, x in enumerate(turns) if x.role == "user"), default=0)
                turns = turns[: asked + 1]
            if reply is None and self.is_marked and isinstance(cell, str):
                reply = [Turn("assistant", without_end(cell))]
            return self._continued(turns, reply) if reply else turns
        if not (self.is_chat or find(self.row, solution_names)):
            for name, cell in self._free(_CHATS):
                recorded = _recorded(cell)
                if name != self.column and _place_of(turns, recorded) is not None:
                    self.reply_column = name
                    return self._continued(turns, recorded)
        return turns

    def _replies(self, has_own: bool) -> Iterator[tuple[str, Any]]:
        for name, cell in filled(self.row, _CHOSEN):
            if name != self.column and (find(self.row, _REJECTED) or read_turns(cell)):
                yield name, cell
        if not has_own:
            yield from (found for found in filled(self.row, REPLIES) if found[0] != self.column)

    def _continued(self, turns: list[Turn], reply: list[Turn]) -> list[Turn]:
        """A reply's column may say the prompt again."""
        self.is_replied = True
        users = [at for at, turn in enumerate(reply) if turn.role == "user"]
        if not users or any(turn.role != "system" for turn in reply[: users[0]]):
            return [*turns, *(turn for turn in reply if turn.role != "system")]
        place = _place_of(turns, reply)
        if place is None and len(users) > 1:
            raise UnusableError(f"other turns in {self.reply_column!r} than in its prompt")
        start = users[0] if place is None else place
        end = next((at for at in users if at > start), len(reply))
        if place is not None and len(turns) == 1:
            self.origins["history"] = self.origins["system"] = self.reply_column
            return reply[:end]
        # Calls and replies that are under way come again too.
        count = next((n for n, x in enumerate(reversed(turns)) if x.role == "user"), 0)
        count -= turns[-1].role == "assistant"
        return [*turns, *reply[start + 1 + count : end]]

    def tools(self) -> tuple[dict[str, Any], ...]:
        found = list(self._free(_TOOLS))
        request = decoded(self.row.get(self.column)) if self.is_chat else None
        if isinstance(request, list):  # some keep them in the system message
            request = request[0]
        if isinstance(request, dict):
            found += [(f"{self.column}.{x}", request[x]) for x in _TOOLS if as_text(request.get(x))]
        for name, cell in found:
            if (tools := read_tools(cell)) is not None:
                self.origins["tools"] = name
                return tools
            if self.is_chat or plain_name(name) == "tools":
                self.doubt = f"The column {name!r} holds no schemas of tools, and is not read"
        return ()

    def prefill(self) -> str:
        for name, cell in self._free(("prefill",)):
            self.origins["prefill"] = name
            return cell.replace("\r\n", "\n") if isinstance(cell, str) else as_text(cell)
        return ""

    def refuse_media(self, turns: Sequence[Turn]) -> None:
        """Beside a chat, pictures are part of it. Beside plain text they only draw a warning."""
        for name in _MEDIA if find(self.row, _MEDIA) else ():
            cell = (find(self.row, (name,)) or ("", None))[1]
            if is_absent(cell) or isinstance(cell, bool) or _is_blank(cell):
                continue
            if self.is_chat or any(_PLACEHOLDER.search(turn.text) for turn in turns):
                raise UnusableError(NOT_TEXT)

    def _free(self, names: tuple[str, ...]) -> Iterator[tuple[str, Any]]:
        for name, cell in filled(self.row, names):
            if plain_name(name) not in self.reserved and not _is_blank(cell):
                yield name, cell


def _is_blank(cell: Any) -> bool:
    if isinstance(cell, str):
        return len(cell) < 9 and cell.strip() in ("", "[]", "{}", "null", "None")
    return isinstance(cell, list | dict) and not cell


def _history(cell: Any) -> list[Turn] | None:
    """Messages or pairs. A text or a list of texts may be any kind of history."""
    value = opened(cell, is_chat=True)
    if isinstance(value, list) and not any(isinstance(item, list | dict) for item in value):
        return read_turns(value)
    return read_turns(value, is_chat=isinstance(value, list))


def _recorded(cell: Any) -> list[Turn]:
    """A chat that the row can do without."""
    try:
        return read_turns(cell, is_chat=True) or []
    except UnusableError:
        return []


def _place_of(turns: Sequence[Turn], other: Sequence[Turn]) -> int | None:
    """Where `other` has the user's last message of `turns`."""
    asked = [turn.content for turn in turns if turn.role == "user"][-1:]
    same = (at for at, turn in enumerate(other) if turn.role == "user" and [turn.content] == asked)
    return max(same, default=None)
