"""Counts the seconds in which a thread only waits: for ranks, servers, tools or the grader."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

_own = threading.local()


def idle_seconds() -> float:
    """Of the calling thread, since it began."""
    return getattr(_own, "seconds", 0.0)


@contextmanager
def idling() -> Iterator[None]:
    """For a block that does no work. One inside another counts once."""
    before, start = idle_seconds(), time.perf_counter()
    try:
        yield
    finally:
        _own.seconds = before + time.perf_counter() - start
