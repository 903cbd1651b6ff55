"""How an object that a program hands over, such as a model or a closure, stands in a setting."""

from collections.abc import Callable
from typing import Any, Self

from egrsd_ds.errors import UserError

_PREFIX = "<python "


class PythonObject(str):
    """A setting's text, with the object that it describes attached.

    Files, MLflow and other ranks get only the text. That is the path which holds the same content,
    if there is one, and else a description that starts with `<python `.
    """

    value: Any

    def __new__(cls, text: str, value: Any) -> Self:
        made = super().__new__(cls, text)
        made.value = value
        return made

    @classmethod
    def described(cls, description: str, value: Any) -> Self:
        """For an object that no file holds."""
        return cls(f"{_PREFIX}{description}>", value)

    def __reduce__(self) -> tuple[Callable[..., str], tuple[str]]:
        return str, (str(self),)


def is_in_memory(text: str | None) -> bool:
    """Whether a setting's text describes an object that no file holds."""
    return text is not None and str(text).startswith(_PREFIX)


def object_in(text: Any, name: str) -> Any:
    """The object in the setting `name`, or None if its text is a path or a hub id.

    It refuses a description whose object is gone, as in a run's saved `config.yaml`.
    """
    if isinstance(text, PythonObject):
        return text.value
    if is_in_memory(text):
        raise UserError(
            f"`{name}` was handed over as an object, {text}, which was not saved with the run. "
            f"Pass it again from Python as {name}=, or give files that hold it in its place."
        )
    return None
