"""Writes runs/experts-data: two tasks on four digits, which the demo model has never seen.

No string of digits occurs in two splits. Choose settings on `dev`, and report `test`.
"""

import itertools
import json
import random
from pathlib import Path

TASKS = {"reverse": lambda digits: digits[::-1], "sort": lambda digits: "".join(sorted(digits))}
SPLITS = {"test": slice(400), "dev": slice(400, 600), "train": slice(600, None)}


def write(folder: Path = Path("runs/experts-data")) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    strings = list(map("".join, itertools.product("123456789", repeat=4)))
    random.Random(0).shuffle(strings)
    for (task, solve), (split, part) in itertools.product(TASKS.items(), SPLITS.items()):
        rows = (
            {"problem": f"{task} {digits}", "solution": f"\\boxed{{{solve(digits)}}}", "task": task}
            for digits in strings[part]
        )
        text = "".join(json.dumps(row) + "\n" for row in rows)
        (folder / f"{task}-{split}.jsonl").write_text(text, encoding="utf-8")


if __name__ == "__main__":
    write()
