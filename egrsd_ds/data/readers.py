"""Work that was started with reader 1 goes on with it, wherever reader 2 would change its data."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from egrsd_ds.config.data import FIRST_READER, NEWEST_READER
from egrsd_ds.data.problem import Problem
from egrsd_ds.errors import UserError

T = TypeVar("T")

_FIELDS = {
    "problem": "text",
    "system": "system message",
    "solution": "solution",
    "answer": "answer",
}


def as_started(
    load: Callable[[int], T],
    is_stored: Callable[[T], bool],
    problems: Callable[[T], Sequence[Problem]],
) -> tuple[T, str | None]:
    """Reader 2's data, unless only reader 1's is what was stored. Then also what would change."""
    try:
        newest: T | UserError = load(NEWEST_READER)
    except UserError as error:
        newest = error
    if isinstance(newest, UserError) or not is_stored(newest):
        try:
            first = load(FIRST_READER)
        except UserError:
            pass
        else:
            if is_stored(first):
                now = newest if isinstance(newest, UserError) else problems(newest)
                return first, what_changed(problems(first), now)
    if isinstance(newest, UserError):
        raise newest
    return newest, None


def what_changed(before: Sequence[Problem], now: Sequence[Problem] | UserError) -> str:
    """A sentence on how reader 2's problems differ from reader 1's."""
    if isinstance(now, UserError):
        return f"Reader 2 stops at it: {now}"
    changes = []
    if len(before) != len(now):
        changes.append(f"the number of problems from {len(before):,} to {len(now):,}")
        # Rows can only be paired by the question, which the longer text still holds.
        pairs = [(a, b) for a in before[:20] for b in now[:100] if a.problem in b.problem][:1]
    else:
        pairs = list(zip(before, now, strict=True))
    for name, noun in _FIELDS.items():
        texts = [(getattr(a, name), getattr(b, name)) for a, b in pairs]
        if changed := [(old, new) for old, new in texts if old != new]:
            old, new = changed[0]
            if old in new and name != "answer":
                example = f"one gains {_short(new.replace(old, '', 1))}"
            else:
                example = f"{_short(old)} becomes {_short(new)}"
            count = f"{len(changed):,} of {len(now):,}" if len(pairs) == len(now) else "some"
            changes.append(f"the {noun} of {count} problems ({example})")
    return f"Reader 2 changes {', and '.join(changes) or 'which rows are used'}."


def _short(text: str) -> str:
    text = " ".join(text.split())
    return repr(text if len(text) <= 50 else f"{text[:47]}...")
