"""Keeps a run on a CPU from leaving its freed tensors resident in glibc's heap.

A block that is mapped by itself goes back to the system when it is freed, but its pages must be
cleared each time. That is worth it only in a long pass, whose gaps would come to a gigabyte.
"""

import ctypes

MB = 2**20
HEAP_LIMIT = 32 * MB  # glibc maps a larger block by itself
LONG_PASS_HEAP_LIMIT = 2 * MB

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_mallopt, _trim = (
    getattr(ctypes.CDLL(None), name, lambda *_: 0) for name in ("mallopt", "malloc_trim")
)
_lowered = False


def trim_heap() -> None:
    """Give back what earlier passes freed, before something takes memory of its own."""
    _trim(0)


def prepare_heap(*, long_pass: bool) -> None:
    """It holds until the next call, so for the backward pass too."""
    global _lowered
    if long_pass != _lowered:
        _lowered = long_pass
        _mallopt(_M_MMAP_THRESHOLD, LONG_PASS_HEAP_LIMIT if long_pass else HEAP_LIMIT)
        _mallopt(_M_TRIM_THRESHOLD, 2 * HEAP_LIMIT)  # where glibc's own rule would put it
