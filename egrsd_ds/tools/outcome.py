"""Calls one tool, and makes a text of bounded size from whatever it returns or raises."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

from egrsd_ds.data.problem import GAP
from egrsd_ds.rewards.custom import valid_text


class Outcome(NamedTuple):
    """A tool's reply to one call."""

    text: str
    failed: bool = False
    cut: bool = False  # it lost its middle
    overran: bool = False  # it was given up, so the tool may still be at work

    @classmethod
    def error(cls, cause: str) -> Self:
        """In the words of TRL, so that a model meets the same reply in both trainers."""
        return cls(str({"error": cause}), failed=True)

    @classmethod
    def timeout(cls, seconds: float) -> Self:
        return cls.error(f"The tool gave no reply within {seconds:g} s.")._replace(overran=True)

    def within(self, characters: int) -> Self:
        """With no more than its first and last characters, all of them valid."""
        text, half = self.text, characters // 2
        if len(text) <= characters:
            return self._replace(text=valid_text(text))
        return self._replace(text=valid_text(text[:half] + GAP + text[-half:]), cut=True)


def outcome_of(call: Callable[[], Any], characters: int) -> Outcome:
    """Never raises: even a tool's `sys.exit()` is only a reply."""
    try:
        return Outcome(as_text(call())).within(characters)
    except BaseException as error:
        return Outcome.error(_cause(error)).within(characters)


def as_text(result: Any) -> str:
    """A list of content blocks gives their texts, and anything else its `str`."""
    is_list = isinstance(result, list) and result
    if is_list and all(isinstance(part, Mapping) for part in result):
        if all(part.get("type") == "text" and "text" in part for part in result):
            return "".join(str(part["text"]) for part in result)
        if any(part.get("type") == "image" and "image" in part for part in result):
            raise TypeError("The reply holds an image, and this model is given text alone.")
    return str(result)


def _cause(error: BaseException) -> str:
    try:
        return (str(error) if isinstance(error, Exception) else "") or repr(error)
    except Exception:
        return type(error).__name__
