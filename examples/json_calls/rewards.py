"""The two graders: one for the task, and one for what the model must not forget."""

import json
import re
from typing import Any


def right_call(completion: str, row: dict[str, Any]) -> bool:
    """The whole reply is JSON, and it names the right tool with the right argument."""
    try:
        return json.loads(completion) == json.loads(row["call"])
    except ValueError:
        return False


def plain_words(completion: str, row: dict[str, Any]) -> bool:
    """The reply has no JSON in it, and at least five different words. It need not be true."""
    has_json = re.search(r'[{}]|"\s*:', completion)
    return not has_json and len(set(re.findall(r"[a-z]+", completion.lower()))) >= 5
