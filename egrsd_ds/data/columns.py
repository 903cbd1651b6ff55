"""Which column holds the problem, the solution and the answer."""

import functools
import re
from collections.abc import Iterator, Sequence
from typing import Any

from egrsd_ds.data.cells import as_text
from egrsd_ds.data.location import Row

# The first that a row has is used. The dotted names are verl's.
USUAL_NAMES = {
    "problem": ("problem", "question", "prompt", "query", "messages", "conversations"),
    "solution": (
        "solution",
        "reference_solution",
        "reward_model.ground_truth.solution",
        "extra_info.solution",
    ),
    "answer": (
        "answer",
        "final_answer",
        "ground_truth",
        "gold_answer",
        "expected_answer",
        "reward_model.ground_truth.target",
        "reward_model.ground_truth",
        "target",
    ),
}


@functools.lru_cache(maxsize=4096)
def plain_name(name: str) -> str:
    """`Final Answer`, `final-answer` and `finalAnswer` are one name."""
    return re.sub(r"[\s_\-\ufeff\u200b]+", "", name).casefold()


def find(row: Row, names: Sequence[str]) -> tuple[str, Any] | None:
    """The first of `names` that the row has: its spelling there, and its value."""
    for name in _plausible(tuple(row), tuple(names)):
        if found := _descend(row, name):
            return found
    return None


def filled(row: Row, names: tuple[str, ...]) -> Iterator[tuple[str, Any]]:
    """Each of `names` under which the row holds something."""
    plausible = _plausible(tuple(row), names)
    return _filled(row, plausible) if plausible else iter(())


def _filled(row: Row, names: tuple[str, ...]) -> Iterator[tuple[str, Any]]:
    for name in names:
        if (found := _descend(row, name)) and as_text(found[1]):
            yield found


def heads(*paths: str) -> frozenset[str]:
    """The plain names of the columns in which these paths may be."""
    return frozenset(plain_name(name) for path in paths for name in (path, path.split(".")[0]))


@functools.lru_cache(maxsize=1024)
def _plausible(keys: tuple[str, ...], names: tuple[str, ...]) -> tuple[str, ...]:
    """Rows mostly share their columns, so most names are ruled out once for the whole file."""
    there = _spellings(keys).keys()
    return tuple(name for name in dict.fromkeys(names) if there & heads(name))


def _descend(value: Any, path: str) -> tuple[str, Any] | None:
    if isinstance(value, dict) and path in value:  # by far the commonest case
        return path, value[path]
    # A flattened table has dots in its column names, so the whole path is tried first.
    if found := _child(value, path):
        return found
    head, dot, rest = path.partition(".")
    if dot and (parent := _child(value, head)) and (found := _descend(parent[1], rest)):
        return f"{parent[0]}.{found[0]}", found[1]
    return None


def _child(value: Any, name: str) -> tuple[str, Any] | None:
    if isinstance(value, dict):
        key = name if name in value else _spellings(tuple(value)).get(plain_name(name))
        return None if key is None else (key, value[key])
    is_index = isinstance(value, list) and re.fullmatch(r"-?\d{1,9}", name)
    if is_index and -len(value) <= int(name) < len(value):
        return name, value[int(name)]
    return None


@functools.lru_cache(maxsize=64)
def _spellings(keys: tuple[str, ...]) -> dict[str, str]:
    return {plain_name(key): key for key in reversed(keys)}


def column_names(row: Row, depth: int = 3) -> Iterator[str]:
    """The row's columns as a flag would name them, nested fields included."""
    for name, value in row.items():
        if isinstance(value, dict) and value and depth > 1:
            yield from (f"{name}.{inner}" for inner in column_names(value, depth - 1))
        else:
            yield name
