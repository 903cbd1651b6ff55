"""Reads a model's reasoning marks off its chat template and its tokenizer.

The first of these sources that gives a pair is used:

- `--reasoning-start` and `--reasoning-end`, which are given together. An evaluation inherits them
  from its training run.
- What the chat template writes around the reasoning of a message.
- The tokenizer's `response_template`.
- A pair of tokens whose contents the template drops from earlier turns, or whose name speaks of
  thinking or reasoning.
- `<think>` and `</think>`.
"""

import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from egrsd_ds.config.reasoning import MARKUP, THINK, ReasoningMarks
from egrsd_ds.data.chat_template import (
    ASKS,
    ASKS_AGAIN,
    FOLLOW_UP,
    QUESTION,
    REASONING,
    REPLIES,
    REPLY,
    ChatTemplate,
)

_ABOUT_REASONING = re.compile("think|thought|reason", re.IGNORECASE)
# From an opening token to its closing one: <x> </x>, <|x|> <|/x|>, <|x> <x|>, and by a word.
_MIRRORS = (
    (r"^(.)", r"\1/"),
    (r"^<\|", "<|/"),
    (r"^<\|(.*[^|])>$", r"<\1|>"),
    ("START|BEGIN", "END"),
    ("start|begin", "end"),
)


def reasoning_marks(tokenizer: Any, given: ReasoningMarks | None = None) -> ReasoningMarks:
    """The `given` marks, else the model's own, else think tags."""
    template = ChatTemplate(tokenizer)
    found = _rendered(template) or _declared(tokenizer) or _paired(template) or THINK
    if given is None or (given.start, given.end) == (found.start, found.end):
        return found
    # Where the marks name the model's format in other words, its whole texts still hold.
    if given.start in found.opening and given.end in found.closing:
        return replace(found, start=given.start, end=given.end)
    return given


def _rendered(template: ChatTemplate) -> ReasoningMarks | None:
    """From how the template writes a message that has reasoning."""
    if (around := template.around_reasoning()) is None:
        return None
    before, closing, after = around
    if THINK.end in closing:
        return replace(THINK, closing=closing)
    opening = _opening(template, before, closing)
    if not opening.strip() or not closing.strip():
        return None
    # A mark must not occur elsewhere: gpt-oss's <|end|> also ends the user's turn.
    starts = (*MARKUP.findall(opening)[:1], opening.strip())
    ends = (*MARKUP.findall(closing)[:1], *_tails(closing.rstrip()), closing.strip())
    start = next((mark for mark in starts if mark not in closing + after), None)
    end = next((mark for mark in ends if mark not in before + after), None)
    return ReasoningMarks(start, end, opening, closing) if start and end else None


def _opening(template: ChatTemplate, before: str, closing: str) -> str:
    """The part of `before` that opens the reasoning, and not the assistant's turn."""
    others = (
        template.between([ASKS], QUESTION),
        template.between([ASKS, REPLIES, ASKS_AGAIN], QUESTION, REPLY),
    )
    header = len(os.path.commonprefix([before, *filter(None, others)]))  # noqa: RUF071
    if before[header:].strip() and all(m.end() <= header for m in MARKUP.finditer(before)):
        return before[header:]  # ordinary words
    return next((tail for tail in _tails(before) if tail.strip() not in closing), "")


def _tails(text: str) -> list[str]:
    """The endings of `text` that start with a control token, the shortest first."""
    return [text[found.start() :] for found in MARKUP.finditer(text)][::-1]


def _declared(tokenizer: Any) -> ReasoningMarks | None:
    """From the `response_template` with which transformers parses the model's replies."""
    fields = (getattr(tokenizer, "response_template", None) or {}).get("fields", {})

    def literal(name: str, side: str) -> str:
        text = fields.get(name, {}).get(side) or ""
        return text if isinstance(text, str) else text[0]

    for name in filter(_ABOUT_REASONING.search, fields):
        opening, close = literal(name, "open"), literal(name, "close")
        closing = close + literal("content", "open")
        if opening.strip() and closing.strip():
            marks = ReasoningMarks(opening.strip(), (close or closing).strip(), opening, closing)
            return THINK if marks.is_think else marks
    return None


def _paired(template: ChatTemplate) -> ReasoningMarks | None:
    """A pair of tokens whose contents the template drops, or whose name speaks of reasoning."""
    tokenizer = template.tokenizer
    texts = tokenizer.chat_template or ""
    source = " ".join(texts.values()) if isinstance(texts, dict) else texts
    if THINK.start in source or THINK.end in source:
        return THINK
    spelled = MARKUP.findall(source)
    added = [token.content for token in tokenizer.added_tokens_decoder.values()]
    known = {*spelled, *added}

    def dropped(start: str, end: str) -> bool:
        earlier = REPLIES | {"content": f"{start}{REASONING}{end}{REPLY}"}
        text = template.between([ASKS, earlier, ASKS_AGAIN], QUESTION, FOLLOW_UP) or ""
        return REPLY in text and REASONING not in text

    for start, end in _pairs([*spelled, THINK.start, *added], known):
        in_template = start in source or end in source
        if _ABOUT_REASONING.search(start) or (in_template and dropped(start, end)):
            if start == THINK.start:
                return THINK
            named = re.search(rf"{re.escape(start)}(\w+)(\\n|\n)", source)  # Gemma 4's "thought"
            return ReasoningMarks(start, end, f"{start}{named[1]}\n" if named else start)
    return None


def _pairs(starts: Iterable[str], known: set[str]) -> Iterator[tuple[str, str]]:
    for start in dict.fromkeys(starts):
        for pattern, mirrored in _MIRRORS:
            end = re.sub(pattern, mirrored, start, count=1)
            if end != start and end in known:
                yield start, end
