"""Writes train.jsonl and test.jsonl beside this file: requests for codes that obey four rules.

Many codes obey the rules, so a row has no gold answer. Its `hint` shows one of them.
"""

import json
import random
from pathlib import Path
from typing import Any

CHARACTERS = "abcdefghkmnpqrstwxyz23456789"
SIZES = {"train": 96, "test": 24}


def make_row(rng: random.Random) -> dict[str, Any]:
    # Only `random()` is promised to give the same numbers in every version of Python.
    needs, ends, *others = sorted(CHARACTERS, key=lambda _: rng.random())
    bans, free = "".join(others[:3]), "".join(others[3:])
    shortest = 4 + int(rng.random() * 7)
    longest = shortest + 2
    code = needs + free[: shortest - 1] + ends
    return {
        "problem": f"It has {shortest} to {longest} characters, contains {needs}, has none of "
        f"{', '.join(bans)}, and ends with {ends}.",
        "hint": f"Start with {needs}, add {shortest - 1} allowed characters, then {ends}.\n{code}",
        "rules": {
            "shortest": shortest,
            "longest": longest,
            "needs": needs,
            "bans": bans,
            "ends": ends,
        },
    }


def write(folder: Path) -> None:
    rng = random.Random(0)
    for split, size in SIZES.items():
        lines = [json.dumps(make_row(rng)) + "\n" for _ in range(size)]
        (folder / f"{split}.jsonl").write_text("".join(lines), encoding="utf-8")


if __name__ == "__main__":
    write(Path(__file__).parent)
