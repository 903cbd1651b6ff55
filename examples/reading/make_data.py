"""Writes runs/reading-data: sentences that hold three facts, each with a question about one.

No name, job or city occurs in two splits, so a held-out answer can only be read from its prompt.
Choose settings on `dev`, and report `test`.
"""

import itertools
import json
import random
from pathlib import Path

# Each word is one token of GPT-2's.
WORDS = {
    "name": """Maria Leo Anna Peter Sarah David Emma James Laura Kevin Alice Brian Helen Oscar Julia
        Simon Nancy Victor Rachel Adam Diana Henry Linda Martin Karen Oliver Susan Daniel Clara
        Felix Nina Hugo Ruth Ivan Grace Omar""",
    "job": """teacher doctor nurse lawyer farmer pilot painter singer writer dancer chef driver
        soldier sailor banker dentist baker judge poet waiter butcher tailor miner surgeon
        journalist scientist mechanic musician chemist priest designer reporter detective clerk
        coach photographer""",
    "city": """Dublin Athens Paris London Berlin Madrid Rome Vienna Tokyo Boston Cairo Moscow Sydney
        Toronto Chicago Oslo Lisbon Prague Warsaw Seoul Denver Seattle Munich Milan Geneva Delhi
        Beijing Dallas Houston Miami Glasgow Brussels Istanbul Bangkok Montreal Melbourne""",
}
QUESTIONS = {"name": "Who is it?", "job": "Which job?", "city": "Which city?"}
# Each split's part of the words, and its number of problems.
SPLITS = {"train": (slice(20), 3000), "dev": (slice(20, 26), 120), "test": (slice(26, 36), 300)}


def write(folder: Path = Path("runs/reading-data")) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    rng = random.Random(0)
    for split, (part, size) in SPLITS.items():
        every = itertools.product(*(words.split()[part] for words in WORDS.values()))
        # Only `random()` is promised to give the same numbers in every version of Python.
        chosen = sorted(every, key=lambda _: rng.random())[:size]
        lines = []
        for facts, asked in zip(chosen, itertools.cycle(range(3))):
            name, job, city = facts
            row = {
                "problem": f"{name} is a {job} in {city}. {list(QUESTIONS.values())[asked]}",
                "answer": facts[asked],
            }
            lines.append(json.dumps(row) + "\n")
        (folder / f"{split}.jsonl").write_text("".join(lines), encoding="utf-8")


if __name__ == "__main__":
    write()
