"""A random model is never right. These rewards differ, so that no group's advantages are 0."""

import zlib
from typing import Any


def arbitrary(completion: str, row: dict[str, Any]) -> float:
    return zlib.crc32(completion.encode()) / 2**32
