"""Importing the large libraries, which is most of a small job's start."""

import gc
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

logger = logging.getLogger(__name__)


@contextmanager
def importing(*libraries: str) -> Iterator[None]:
    """Say which of `libraries` the block will wait for, and pause the garbage collector.

    It would search the imports' many new objects again and again, and find little.
    """
    if missing := [name for name in libraries if name not in sys.modules]:
        logger.info("Importing %s...", ", ".join(missing))
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
