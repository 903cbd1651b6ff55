"""Work that was started with reader 1 goes on with it, wherever reader 2 would change its data."""

from collections.abc import Sequence

from egrsd_ds.data.problem import Problem

_FIELDS = {
    "problem": "text",
    "system": "system message",
    "solution": "solution",
    "answer": "answer",
}


def what_changed(before: Sequence[Problem], now: Sequence[Problem]) -> str:
    """How two readings of one data set differ, with an example."""
    if len(before) != len(now):
        return f"{len(now):,} rows are usable, where {len(before):,} were"
    changes = []
    for name, noun in _FIELDS.items():
        pairs = [(getattr(a, name), getattr(b, name)) for a, b in zip(before, now, strict=True)]
        if changed := [(old, new) for old, new in pairs if old != new]:
            old, new = changed[0]
            if old in new and name != "answer":
                example = f"one gains {_short(new.replace(old, '', 1))}"
            else:
                example = f"{_short(old)} becomes {_short(new)}"
            changes.append(f"the {noun} of {len(changed):,} of {len(now):,} problems ({example})")
    return f"it changes {', and '.join(changes)}" if changes else "it reads other rows"


def _short(text: str) -> str:
    text = " ".join(text.split())
    return repr(text if len(text) <= 50 else f"{text[:47]}...")
