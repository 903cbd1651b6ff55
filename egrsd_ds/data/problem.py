"""The record that every reader produces and every later stage consumes."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Problem:
    """One task. `solution` and `answer` are empty where the source has none."""

    problem: str
    solution: str = ""
    answer: str = ""
    system: str = ""  # the system message of a chat-style prompt
    row: Mapping[str, Any] = field(default_factory=dict)  # kept only for a user's reward function
    options: tuple[str, ...] = ()  # the texts of A, B, ... in `problem`; `answer` is a letter
    where: str = field(default="", compare=False)  # its file and line, if `row` is kept
