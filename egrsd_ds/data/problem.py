"""The record that every reader produces and every later stage consumes.

`egrsd data` prints these parts of a chat, and what it prints reads back as the same problems:

- `system`: The opening system or developer messages.
- `history`: The turns before the user's last message.
- `problem`: That message, which `--student-template` words.
- `underway`: The tool calls and replies that follow it in the prompt.
- `prefill`: The start of the model's reply, which has no loss.
- `tools`: The JSON schemas in `tools` or `functions`.
- `solution`: The reply, with its `reasoning_content`, `reasoning` or `thinking` in think tags, and
  its calls and their results in `<tool_call>` and `<tool_response>` tags.
- `demonstration`: The messages of a solution that uses tools.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

# In transformers' form: `role` and `content`, and for tools `tool_calls`, `name`, `tool_call_id`.
Message = Mapping[str, Any]
CONTEXT = ("history", "underway", "prefill", "tools")  # what a chat adds to a problem's prompt
GAP = "\n[...]\n"  # stands where the middle of a reference or of a tool's reply was


class Source(NamedTuple):
    """One of --datasets."""

    number: int  # from 0
    name: str


@dataclass(frozen=True)
class Problem:
    """One task, as a chat that the model is to continue.

    The chat is `system`, `history`, the user's `problem`, `underway` and `prefill`, in that order.
    `solution` and `answer` are empty where the source has none.
    """

    problem: str
    solution: str = ""
    answer: str = ""
    system: str = ""  # the system message of a chat-style prompt
    row: Mapping[str, Any] = field(default_factory=dict)  # kept only for a user's reward function
    options: tuple[str, ...] = ()  # the texts of A, B, ... in `problem`; `answer` is a letter
    where: str = field(default="", compare=False)  # its file and line, if `row` is kept
    is_chat: bool = field(default=False, compare=False)  # the row held a list of messages
    source: Source | None = field(default=None, compare=False)
    # `student_template` and `system_prompt`, where this problem has its own in place of the run's.
    wording: Mapping[str, str | None] = field(default_factory=dict)
    history: tuple[Message, ...] = ()
    underway: tuple[Message, ...] = ()  # tool calls and replies since the user's last message
    prefill: str = ""  # the start of the model's reply, which has no loss
    tools: tuple[Mapping[str, Any], ...] = ()  # JSON schemas, for the chat template
    # The messages that `solution` writes out, if they call tools.
    demonstration: tuple[Message, ...] = ()
    # Every column as the file has it, kept only for an environment or a simulated user.
    columns: Mapping[str, Any] = field(default_factory=dict)
    teacher: str = ""  # its name among --teachers
    # An older reader read it, and work that began so goes on even if it holds a template's markers.
    may_hold_markers: bool = field(default=False, compare=False)

    @property
    def context(self) -> dict[str, Any]:
        """Those of `history`, `underway`, `prefill` and `tools` that it has."""
        return {name: value for name in CONTEXT if (value := getattr(self, name))}

    @property
    def context_key(self) -> tuple[str, ...]:
        """What `context` adds to a fingerprint, which is nothing for a problem that has none."""
        return (json.dumps(context, sort_keys=True),) if (context := self.context) else ()

    def asked(self) -> "Problem":
        """Only what the student is shown."""
        shown = Problem(self.problem, system=self.system, **self.context)
        return replace(shown, may_hold_markers=True) if self.may_hold_markers else shown

    def as_written(self) -> "Problem":
        """This problem with none of the run's template or system prompt around it."""
        return replace(self, wording={"student_template": "{problem}", "system_prompt": None})
