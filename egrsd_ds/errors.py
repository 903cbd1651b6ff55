"""The errors that end a command with a message in place of a traceback."""

import difflib
import re
from collections.abc import Callable, Iterable


class UserError(ValueError):
    """A mistake in the settings or the input. The message names the cause and the remedy."""

    on_every_rank = False  # if so, the ranks can still save a checkpoint together


class Unreachable(UserError):
    """A model or a data set that the hub did not deliver: a wrong id, no access or no network."""


class RunError(RuntimeError):
    """A run that started and cannot go on. The message says what happened and what is kept."""

    on_every_rank = False


def nearest(word: str, known: Iterable[str]) -> str:
    """A sentence that suggests the known word closest to `word`, or nothing."""
    matches = difflib.get_close_matches(word, list(known), n=1, cutoff=0.55)
    return f" Did you mean {matches[0]}?" if matches else ""


def without_advice(message: str, is_useless: Callable[[str], object]) -> str:
    """`message` without the sentences, after its first, for which `is_useless` is true."""
    cause, *advice = re.split(r"(?<=[.?])(?= )|(?=\n)", message)
    return "".join([cause, *(sentence for sentence in advice if not is_useless(sentence))])


def without_flags(message: str) -> str:
    """`message` without advice that names a flag, for a file that the data's flags do not reach."""
    return without_advice(message, lambda sentence: "--" in sentence)


def first_line(error: BaseException) -> str:
    """A library's error, short enough to quote in one of our messages."""
    return (str(error).strip().splitlines() or [type(error).__name__])[0][:300]
