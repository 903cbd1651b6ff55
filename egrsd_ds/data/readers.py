"""Work goes on with the reader that it began with, wherever a newer one would change its data.

Each reader differs from the next as follows:

- 1: It reads one column for the problem, and no options, passage, input or system column.
- 2: It takes a formula's error for text outside a workbook, may take operands for options, and
  leaves out rows with several right options.
- 3: It leaves out chats of several turns, and reads no history, tools, prefill, reasoning or marks
  on rejected replies. Text with a template's markers stays as it is.

The files of `--retain` and `--teacher-examples` also stay as a run first read them. The six
benchmarks and the paper's training set are read the same by all four readers.
"""

import json
import logging
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

from egrsd_ds.config.data import FIRST_READER, NEWEST_READER
from egrsd_ds.data.problem import Problem
from egrsd_ds.errors import UserError

logger = logging.getLogger(__name__)

T = TypeVar("T")

_FIELDS = {
    "problem": "text",
    "system": "system message",
    "solution": "solution",
    "answer": "answer",
    "history": "earlier turns",
    "underway": "tool calls under way",
    "prefill": "prefill",
    "tools": "tools",
    "demonstration": "solution's tool calls",
}


class Reading(NamedTuple, Generic[T]):
    """Data as some work began with it. `change` says how the next reader's would differ."""

    data: T
    reader: int | None = None  # None if it is the newest
    change: str = ""


def as_started(
    load: Callable[[int], T],
    is_stored: Callable[[T], bool],
    problems: Callable[[T], Sequence[Problem]],
    newest: int = NEWEST_READER,
) -> Reading[T]:
    """The newest reader's data, unless only an older one's is what was stored."""
    tried: list[T | UserError] = []
    for reader in range(newest, FIRST_READER - 1, -1):
        try:
            data = load(reader)
        except UserError as error:
            tried.append(error)
            continue
        if is_stored(data):
            if not tried:
                return Reading(data)
            later = tried[-1] if isinstance(tried[-1], UserError) else problems(tried[-1])
            return Reading(data, reader, what_changed(problems(data), later, reader + 1))
        tried.append(data)
    if isinstance(tried[0], UserError):
        raise tried[0]
    return Reading(tried[0])


def small_set_as_started(
    flag: str,
    stored: str | None,
    load: Callable[[int], T],
    describe: Callable[[T], tuple[str, Sequence[Problem]]],
) -> T:
    """A file that --reader does not apply to. `describe` gives its digest and its problems."""
    if stored is None:
        return load(NEWEST_READER)
    data, began, change = as_started(
        load, lambda read: describe(read)[0] == stored, lambda read: describe(read)[1]
    )
    if began:
        logger.warning(
            "The file of %s now reads differently than when this run was checkpointed. %s The run "
            "goes on as it began. For the new reading, give another --output-dir.",
            *(flag, change),
        )
    return data


def what_changed(before: Sequence[Problem], now: Sequence[Problem] | UserError, reader: int) -> str:
    """A sentence on how the problems of `reader` differ from an older one's."""
    if isinstance(now, UserError):
        return f"Reader {reader} stops at it: {now}"
    changes = []
    if len(before) != len(now):
        changes.append(f"the number of problems from {len(before):,} to {len(now):,}")
        # Rows can only be paired by the question, which the longer text still holds.
        pairs = [(a, b) for a in before[:20] for b in now[:100] if a.problem in b.problem][:1]
    else:
        pairs = list(zip(before, now, strict=True))
    for name, noun in _FIELDS.items():
        texts = [(_text(a, name), _text(b, name)) for a, b in pairs]
        if changed := [(old, new) for old, new in texts if old != new]:
            old, new = changed[0]
            if old in new and name != "answer":
                example = f"one gains {_short(new.replace(old, '', 1))}"
            else:
                example = f"{_short(old)} becomes {_short(new)}"
            count = f"{len(changed):,} of {len(now):,}" if len(pairs) == len(now) else "some"
            changes.append(f"the {noun} of {count} problems ({example})")
    return f"Reader {reader} changes {', and '.join(changes) or 'which rows are used'}."


def _text(problem: Problem, name: str) -> str:
    value = getattr(problem, name)
    if isinstance(value, str):
        return value
    return " ".join(each.get("content") or json.dumps(each, ensure_ascii=False) for each in value)


def _short(text: str) -> str:
    text = " ".join(text.split())
    return repr(text if len(text) <= 50 else f"{text[:47]}...")
