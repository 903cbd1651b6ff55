"""A user's own reward function: found by its path, called, and its result checked."""

import functools
import importlib
import importlib.util
import inspect
import math
import os
import reprlib
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

from egrsd_ds.config.objects import object_in
from egrsd_ds.errors import UserError


class RewardFunction:
    """The function at `module:function` or `file.py:function`. Its faults become `UserError`."""

    def __init__(self, path: str) -> None:
        self._label = f"--reward-function {path}"
        self._function = find_function(path, self._label, "reward_function")
        try:
            inspect.signature(self._function).bind("", {})
        except TypeError as error:
            raise UserError(f"{self._label} must take (completion, row): {error}.") from error
        except ValueError:
            pass  # compiled functions may have no signature

    def __call__(self, completion: str, row: dict[str, Any]) -> tuple[float, str]:
        """The score, and the feedback that the function may have returned with it."""
        try:
            value = self._function(completion, row)
        except MemoryError:
            raise
        except BaseException as error:
            raise UserError(
                f"{self._label} raised {describe_error(error)}. "
                "Catch it there and return the score that such a completion should get."
            ) from error
        feedback = ""
        if isinstance(value, tuple) and len(value) == 2 and isinstance(value[1], str | None):
            value, feedback = value[0], value[1] or ""
        if (score := finite_number(value)) is None:
            raise UserError(
                f"{self._label} returned {reprlib.repr(value)}. Return a bool or a finite number, "
                "or a pair of that and a text of feedback."
            )
        return score, valid_text(feedback)


def named_row(question: str, where: str) -> str:
    """A row as a message shows it. `where` is its file and line, if they are known."""
    return repr(question[:80]) + (f" ({where})" if where else "")


def valid_text(text: str) -> str:
    """With U+FFFD for each lone surrogate, which no tokenizer takes."""
    return text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")


def finite_number(value: Any) -> float | None:
    """A reward as a float, or None if it is not one. NumPy's and torch's scalars pass."""
    try:
        number = math.nan if isinstance(value, str | bytes) else float(value)
    except Exception:
        return None
    return number if math.isfinite(number) else None


def function_name(function: Callable[..., Any]) -> str:
    """What a function is logged under. A partial or a callable object has a name too."""
    while isinstance(function, functools.partial) and not hasattr(function, "__name__"):
        function = function.func
    return getattr(function, "__name__", type(function).__name__).strip("<>")


def find_function(path: str, label: str, setting: str, *, or_dict: bool = False) -> Any:
    """The function that a setting holds, or names as `module:function` or `file.py:function`.

    Errors start with `label`. With `or_dict`, it may also be a dictionary.
    """
    if (given := object_in(path, setting)) is not None:
        return given
    source, _, name = path.rpartition(":")
    if not source or not name.isidentifier():
        raise UserError(f"{label} must be package.module:function or file.py:function.")
    file = Path(source).expanduser().absolute() if source.endswith(".py") else None
    if file is not None and not file.is_file():
        raise UserError(f"{label}: there is no file {file}. Check the path.")
    _search_first(os.getcwd())
    try:
        module = importlib.import_module(source) if file is None else _import_file(file)
    except BaseException as error:
        raise UserError(
            f"{label} cannot be imported from {os.getcwd()}: {describe_error(error)}. "
            "Check the path, and that plain Python can import it."
        ) from error
    function = getattr(module, name, None)
    if not (callable(function) or (or_dict and isinstance(function, dict))):
        own = [
            key
            for key, value in vars(module).items()
            if inspect.isroutine(value) or (or_dict and inspect.isclass(value))
            if getattr(value, "__module__", None) == module.__name__
        ]
        raise UserError(
            f"{label}: {source} has no function {name}. "
            f"Its functions are: {', '.join(own) or 'none'}."
        )
    return function


def _search_first(folder: str) -> None:
    sys.path[:] = [folder, *(entry for entry in sys.path if entry != folder)]


def forget_files() -> None:
    """Have each file run afresh when it is next named, as at the start of a job."""
    _run_file.cache_clear()


def _import_file(file: Path) -> ModuleType:
    """Once, so that tools, an environment and rewards from one file share its variables."""
    return _run_file(Path(os.path.abspath(file)), file.read_bytes())


@functools.cache
def _run_file(file: Path, content: bytes) -> ModuleType:
    _search_first(str(file.parent))  # as for a script, the files beside it can be imported
    name = f"_reward_{file.stem}" if file.stem in sys.modules else file.stem
    spec = importlib.util.spec_from_file_location(name, file)
    assert spec is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    # Not through the loader, whose cached bytecode outlives an edit made within the same second.
    exec(compile(content, str(file), "exec", dont_inherit=True), vars(module))
    return module


def describe_error(error: BaseException, caller: str = __file__) -> str:
    """The exception, and the first line of the user's code on the way to it."""
    text = f"{type(error).__name__}: {str(error)[:500]}"
    for frame in traceback.extract_tb(error.__traceback__):
        if frame.filename != caller and "importlib" not in frame.filename:
            return f"{text} ({frame.filename}, line {frame.lineno})"
    return text
