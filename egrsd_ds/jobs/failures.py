"""Recognises the two failures of a healthy program, and says what to do about each."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from egrsd_ds.errors import RunError
from egrsd_ds.launch import launch_layout
from egrsd_ds.launch.watchdog import REMEDY, running_watchdog

# PyTorch reports most of these as a plain RuntimeError, so only the text tells them apart.
_NO_MEMORY = re.compile(r"out of memory|can't allocate memory|not enough memory|std::bad_alloc")
_LOST_RANK = re.compile(
    r"connection (was )?(closed|reset|refused)|broken pipe|timed out|timeout|nccl.*(abort|remote)",
    re.IGNORECASE,
)


@contextmanager
def explaining_failures(memory_remedies: str) -> Iterator[None]:
    """Turn running out of memory, or losing a rank, into a `RunError`."""
    try:
        yield
    except RunError:
        raise
    except (MemoryError, RuntimeError) as error:
        cause, layout = str(error).partition("\n")[0][:300], launch_layout()
        if isinstance(error, MemoryError) or _NO_MEMORY.search(str(error)):
            raise RunError(f"Out of memory. {memory_remedies}\nCause: {cause}") from error
        if layout.size > 1 and _LOST_RANK.search(str(error)):
            watchdog = running_watchdog()
            if reason := watchdog and watchdog.explain():
                raise RunError(f"{reason} {REMEDY}") from error
            raise RunError(
                f"Rank {layout.rank} lost contact with another rank, which died or is unreachable. "
                f"{REMEDY}\nCause: {cause}"
            ) from error
        raise
