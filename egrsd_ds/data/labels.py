"""Short names for data sets and benchmarks."""

import os
import re
from collections.abc import Container
from pathlib import Path

from egrsd_ds.config.objects import is_in_memory
from egrsd_ds.data.records import SUFFIXES, format_suffix


def plain_label(text: str) -> str:
    """A name that is only text in a table, a terminal and a metric's name."""
    return re.sub(r"[^\w.-]+", "_", text).strip("._-")[:80] or "benchmark"


def file_label(path: str | Path) -> str:
    """A file's name without its format."""
    name = Path(os.path.abspath(path)).name
    return plain_label(stem(name) if format_suffix(Path(name)) in SUFFIXES else name)


def stem(name: str) -> str:
    return Path(re.sub(r"\.gz$", "", name, flags=re.IGNORECASE)).stem


def free_label(source: str, taken: Container[str], chosen: str | None = None) -> str:
    """The user's `chosen` name, or else one made from `source`. It is numbered if it is `taken`."""
    if chosen or is_in_memory(source):
        first = plain_label(chosen or source.removeprefix("<python rows "))
    else:
        first = file_label(source)
    name, number = first, 1
    while name in taken:
        number += 1
        name = f"{first}-{number}"
    return name
