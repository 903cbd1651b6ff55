"""The reward: whether the model's first word is the answer."""

import re
from typing import Any


def first_word(completion: str) -> str:
    return next(iter(re.findall(r"\w+", completion)), "")


def reward(completion: str, row: dict[str, Any]) -> bool:
    """Only the first word counts, so listing all three facts earns no more than a guess."""
    return first_word(completion) == row["answer"]
