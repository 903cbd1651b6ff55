"""One cell's value to text."""

import ast
import json
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from egrsd_ds.data.json_rows import WrittenNumber

TEXT_KEYS = ("text", "value", "content")
_ROLES = {"human": "user", "gpt": "assistant", "model": "assistant", "developer": "system"}
_QUOTED_CHAT = re.compile(r"""\s*\[\s*\{\s*["'](?:role|content|from)["']\s*:""")
# As spreadsheets show a failed formula, in their many languages.
_FORMULA_ERROR = re.compile(
    r"\s*(?:#(?:N/[ABD]|NV|Н/Д|GETTING_DATA|[¿¡]?[A-ZÀ-ÞА-Я/]{3,9}0?[!?])|Err:[57]\d\d)\s*"
)


class UnusableError(Exception):
    """The row is left out. The message completes "left out for having ..."."""


@dataclass(frozen=True)
class Chat:
    user: str
    system: str = ""
    assistant: str = ""


def as_text(value: Any) -> str:
    """A cell as readable text; empty if it holds nothing."""
    if isinstance(value, str):
        return _trimmed(value)
    if isinstance(value, WrittenNumber):
        return value.text
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return str(int(value))  # one empty cell makes pandas store whole numbers as floats
    if isinstance(value, bytes):
        return _trimmed(value.decode("utf-8", "surrogateescape"))
    if isinstance(value, dict):
        fields = ((key, as_text(item)) for key, item in value.items())
        return "\n".join(key + (":\n" if "\n" in t else ": ") + t for key, t in fields if t)
    if isinstance(value, list | tuple):
        if any(isinstance(item, int | float) for item in value):
            return f"[{', '.join(map(as_text, value))}]"
        items = [text for text in map(as_text, value) if text]
        return ("\n\n" if any("\n" in item for item in items) else "\n").join(items)
    return str(value)


def formula_errors(row: dict[str, Any]) -> list[str]:
    """The columns that hold something like #NAME? or #DIV/0!, which stands for no value."""
    is_error = _FORMULA_ERROR.fullmatch
    return [name for name, x in row.items() if isinstance(x, str) and len(x) < 20 and is_error(x)]


def _trimmed(text: str) -> str:
    """Without the space around it, except for the indentation of a block of code."""
    text = text.rstrip("\0")  # the padding of fixed-width exports
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    trimmed = text.strip()
    if "\n" in trimmed and text[0].isspace():
        lead = text[: len(text) - len(text.lstrip())].rpartition("\n")[2]
        if lead.startswith(("\t", "    ")):
            return lead + trimmed
    return trimmed


def as_chat(value: Any, text_keys: Sequence[str] = TEXT_KEYS) -> Chat | None:
    """A list of chat messages as one exchange, or None if the cell is something else.

    `text_keys` are where a part of a message may keep its text.
    """
    if isinstance(value, str) and _QUOTED_CHAT.match(value):
        value = _unquoted(value)
    if isinstance(value, dict):
        value = [value]
    if not (isinstance(value, list) and value and all(map(_is_message, value))):
        return None
    turns: dict[str, str] = {}
    for message in value:
        role = str(message.get("role", message.get("from"))).lower()
        role = _ROLES.get(role, role)
        if role in turns or role not in ("system", "user", "assistant"):
            raise UnusableError("a chat of several turns, where one user message is expected")
        turns[role] = _content(message.get("content", message.get("value")), text_keys)
    return Chat(turns.get("user", ""), turns.get("system", ""), turns.get("assistant", ""))


def _is_message(item: Any) -> bool:
    return isinstance(item, dict) and (
        {"role", "content"} <= item.keys() or {"from", "value"} <= item.keys()
    )


def _unquoted(text: str) -> Any:
    """Messages that a table holds as text: JSON, or Python's own spelling from pandas."""
    for parse in (json.loads, ast.literal_eval):
        try:
            return parse(text)
        except (ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
            continue
    raise UnusableError("chat messages that are not valid JSON")


def _content(content: Any, text_keys: Sequence[str]) -> str:
    if not isinstance(content, list):
        return as_text(content)
    return as_text([_part(p, text_keys) if isinstance(p, dict) else p for p in content])


def _part(part: dict[str, Any], text_keys: Sequence[str]) -> Any:
    is_text = str(part.get("type")).endswith("text")
    for key in text_keys if is_text else ("text",):
        if part.get(key) is not None:
            return part[key]
    raise UnusableError("a message with something other than text in it")
