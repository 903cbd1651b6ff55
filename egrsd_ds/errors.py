"""The errors that end a command with a message in place of a traceback."""

import difflib
from collections.abc import Iterable


class UserError(ValueError):
    """A mistake in the settings or the input. The message names the cause and the remedy."""


class Unreachable(UserError):
    """A model or a data set that the hub did not deliver: a wrong id, no access or no network."""


class RunError(RuntimeError):
    """A run that started and cannot go on. The message says what happened and what is kept."""


def nearest(word: str, known: Iterable[str]) -> str:
    """A sentence that suggests the known word closest to `word`, or nothing."""
    matches = difflib.get_close_matches(word, list(known), n=1, cutoff=0.55)
    return f" Did you mean {matches[0]}?" if matches else ""


def first_line(error: BaseException) -> str:
    """A library's error, short enough to quote in one of our messages."""
    return (str(error).strip().splitlines() or [type(error).__name__])[0][:300]
