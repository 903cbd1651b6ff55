"""Any chat as a model's text, whatever parts of it the model's template has no place for.

- If the template has no system role: The system text joins the user's next turn.
- If the template drops or refuses `tools`, tool calls or their replies: They are written as text in
  the system message, the assistant's turn and a turn of the user's, with a warning.
- If the template takes one call in a turn: Each call gets a turn, followed by its reply.
- If the template demands that the speakers alternate: Turns of one speaker in a row are joined.
- If the template has a switch of its own, such as `thinking` or a `reasoning_effort` that can be
  `none`: `--thinking` sets it. Turning thinking off draws a warning where there is no switch.
- If the template has markers that a problem's text still holds: The problem is refused, since they
  would be there twice.
- If the template is missing: The messages stand between blank lines, with tools as text.
"""

import json
import logging
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

from egrsd_ds.data import rewording
from egrsd_ds.data.chat_template import ASKS, ASKS_AGAIN, INSTRUCTS, REPLIES, ChatTemplate
from egrsd_ds.data.problem import Message
from egrsd_ds.data.tool_forms import Tools
from egrsd_ds.errors import UserError
from egrsd_ds.terminal import is_rank_zero

logger = logging.getLogger(__name__)

_PARAMETERS = {"type": "object", "properties": {"x": {"type": "string", "description": "Any."}}}
_FUNCTION = {"name": "probe", "description": "Purpose0", "parameters": _PARAMETERS}
_TOOLS = [{"type": "function", "function": _FUNCTION}]
_CALLS = [
    {"id": f"call0000{n}", "type": "function", "function": {"name": "probe", "arguments": {"x": x}}}
    for n, x in enumerate(("Argument0", "Argument1"))
]
_RESULTS = [
    {"role": "tool", "name": "probe", "tool_call_id": f"call0000{n}", "content": f"Result{n}"}
    for n in range(2)
]
_INSTEAD = "For a model that was trained with tools, give its own with --chat-template."

CallForm = Callable[[Message], Message]


def _with_text_arguments(message: Message) -> Message:
    def spelled(call: Any) -> Any:
        arguments = json.dumps(call["function"]["arguments"], ensure_ascii=False)
        return {**call, "function": {**call["function"], "arguments": arguments}}

    return {**message, "tool_calls": list(map(spelled, message["tool_calls"]))}


def _without_content(message: Message) -> Message:
    return {**message, "content": None}


# Transformers' form, and then those that DeepSeek's templates want.
_CALL_FORMS: tuple[CallForm, ...] = (
    lambda message: message,
    _with_text_arguments,
    _without_content,
    lambda message: _without_content(_with_text_arguments(message)),
)


class ChatWriter:
    """What the template would drop or refuse is said in plain text, with one warning."""

    def __init__(self, template: ChatTemplate) -> None:
        self._template = template
        self._warned: set[str] = set()

    def write(self, messages: Sequence[Message], thinking: bool, tools: Tools = ()) -> str:
        messages = list(map(self._completed, messages))
        if not self._template.tokenizer.chat_template:
            text = "\n\n".join(each["content"] for each in rewording.all_as_text(messages, tools))
            return text if messages[-1]["role"] == "assistant" else text + "\n\n"
        errors = []
        for said, offered, notes in self._attempts(messages, tools):
            try:
                text = self._template.render(self._with_system(said), thinking, offered)
            except Exception as error:  # a template may raise anything
                errors.append(error)
            else:
                for note in notes:
                    self.warn(f"The chat template {note}. {_INSTEAD}")
                return text
        asked = next((each["content"] for each in messages if each["role"] == "user"), "")
        raise UserError(
            f"The chat template refused the chat that starts with {asked[:60]!r}: {errors[0]}. "
            "Give another with --chat-template. If it wants only one turn, try --teacher-prompt "
            "single_turn."
        ) from errors[0]

    def warn(self, message: str) -> None:
        if message not in self._warned and is_rank_zero():
            logger.warning("%s", message)
        self._warned.add(message)

    def _completed(self, message: Message) -> Message:
        """With `content`, and with any reasoning under the name that the template knows."""
        content, reasoning = message.get("content") or "", message.get("reasoning_content")
        is_other = reasoning and "reasoning_content" not in str(
            self._template.tokenizer.chat_template
        )
        if is_other and not (content and message.get("tool_calls")):  # gpt-oss refuses all three
            message = {"thinking": reasoning, "reasoning": reasoning, **message}
        return {**message, "content": content}

    def _attempts(
        self, messages: Sequence[Message], tools: Tools
    ) -> Iterator[tuple[Sequence[Message], Tools, list[str]]]:
        """The chat as near to its own form as the template allows, and then ever plainer."""
        said, offered, notes = self._nearest(messages, tools)
        yield said, offered, notes
        yield rewording.with_short_ids(said), offered, notes
        yield rewording.with_short_ids(rewording.alternating(said)), offered, notes
        if (plain := rewording.all_as_text(messages, tools)) != messages:
            note = "refuses the tools or the tool messages of some chats, which get them as text"
            yield rewording.alternating(plain), (), [note]

    def _nearest(
        self, said: Sequence[Message], tools: Tools
    ) -> tuple[Sequence[Message], Tools, list[str]]:
        notes = []
        if tools and not self._shows_tools:
            said, tools = rewording.tools_as_text(said, tools), ()
            notes.append("leaves out `tools`, so they are described in the system message")
        most = max(len(message.get("tool_calls") or ()) for message in said)
        form = self._call_form if most else None
        if form and most > 1 and not self._shows_several_calls:
            single = rewording.one_call_a_turn(said)
            said, form = single or said, form if single else None
        if form:
            said = [part for message in said for part in _in_form(message, form)]
        elif most:
            said = rewording.calls_as_text(said)
            notes.append("leaves out tool calls, so they are written in <tool_call> tags")
        if any(message["role"] == "tool" for message in said) and not self._shows_results:
            said = rewording.results_as_text(said)
            notes.append("leaves out the replies of tools, so they are turns of the user's")
        return said, tools, notes

    def _with_system(self, messages: Sequence[Message]) -> Sequence[Message]:
        places = [at for at, message in enumerate(messages) if message["role"] == "system"]
        if not places or (self._shows_system and (places == [0] or self._shows_later_system)):
            return messages
        return rewording.system_as_users(messages, keep_first=self._shows_system and 0 in places)

    def _shows(self, messages: Sequence[Message], *words: str, tools: Tools = ()) -> bool:
        for system in ([], [INSTRUCTS]):  # a template may demand one
            try:
                text = self._template.render([*system, *messages], True, tools)
            except Exception:  # a template may raise anything
                continue
            return all(word in text for word in words)
        return False

    @cached_property
    def _shows_system(self) -> bool:
        return self._shows([INSTRUCTS, ASKS], INSTRUCTS["content"])

    @cached_property
    def _shows_later_system(self) -> bool:
        later = {"role": "system", "content": "System1"}
        return self._shows([INSTRUCTS, ASKS, REPLIES, later, ASKS_AGAIN], "System0", "System1")

    @cached_property
    def _shows_tools(self) -> bool:
        return self._shows([ASKS], "Purpose0", tools=_TOOLS)

    @cached_property
    def _call_form(self) -> CallForm | None:
        def works(form: CallForm) -> bool:
            return self._shows([ASKS, form(_calling(1))], "Argument0", tools=self._offered)

        return next(filter(works, _CALL_FORMS), None)

    @cached_property
    def _shows_several_calls(self) -> bool:
        chat = [ASKS, (self._call_form or _CALL_FORMS[0])(_calling(2))]
        return self._shows(chat, "Argument0", "Argument1", tools=self._offered)

    @cached_property
    def _shows_results(self) -> bool:
        call = self._call_form(_calling(1)) if self._call_form else REPLIES
        return self._shows([ASKS, call, _RESULTS[0]], "Result0", tools=self._offered)

    @property
    def _offered(self) -> Tools:
        return _TOOLS if self._shows_tools else ()


def _calling(count: int) -> Message:
    return {"role": "assistant", "content": "", "tool_calls": _CALLS[:count]}


def _in_form(message: Message, form: CallForm) -> list[Message]:
    """Where calls can have no content, the words beside them get a turn of their own."""
    if not message.get("tool_calls"):
        return [message]
    formed = form(message)
    is_apart = message["content"] and formed["content"] is None
    return [{"role": "assistant", "content": message["content"]}, formed] if is_apart else [formed]
