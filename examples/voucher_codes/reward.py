"""The reward: the share of a row's rules that the model's code obeys."""

from typing import Any


def reward(completion: str, row: dict[str, Any]) -> float:
    """From 0 to 1, where 1 counts as correct. The model's text is only ever compared."""
    reply = completion.rpartition("</think>")[2].strip()
    if not reply or "<think>" in reply:  # no answer, or reasoning that never closed
        return 0.0
    code, rules = reply.splitlines()[-1].strip(), row["rules"]
    obeyed = [
        rules["shortest"] <= len(code) <= rules["longest"],
        rules["needs"] in code,
        not any(character in code for character in rules["bans"]),
        code[-1] == rules["ends"],
    ]
    return sum(obeyed) / len(obeyed)
