"""Writes runs/json-calls-data: requests to a home assistant, and ordinary questions.

No city, person, song or topic occurs in two splits. Choose settings on `dev`, and report `test`.
"""

import json
import random
from pathlib import Path

# Each tool's argument, and the ways in which a user asks for it.
TOOLS = {
    "weather": (
        "city",
        "Check the weather in {}.|Get me the forecast for {}.|Look up the weather for {}.",
    ),
    "call": ("name", "Call {}.|Please phone {}.|Give {} a call."),
    "timer": (
        "minutes",
        "Set a timer for {} minutes.|Start a {} minute timer.|Wake me in {} minutes.",
    ),
    "buy": ("item", "Buy some {}.|Order more {}.|Put {} on my shopping list."),
}
VALUES = {
    "city": """Dublin Athens Berlin Madrid Rome Vienna Tokyo Boston Cairo Moscow Sydney Toronto
        Chicago Oslo Lisbon Prague Warsaw Seoul Denver Seattle Munich Milan Geneva Delhi Beijing
        Dallas Houston Miami Glasgow Brussels""",
    "name": """Maria Leo Peter Sarah David Emma James Laura Kevin Alice Brian Helen Oscar Julia
        Simon Nancy Victor Rachel Adam Diana Henry Linda Martin Karen Oliver Susan Daniel Clara
        Felix Nina""",
    "minutes": " ".join(str(7 * number % 59 + 2) for number in range(30)),
    "item": """apples bread butter cheese coffee eggs flour grapes honey lemons onions pasta pepper
        rice salt soap sugar tea tomatoes yogurt beans carrots cereal garlic ham juice olives peas
        pears spinach""",
}
TOPICS = """a volcano, a rainbow, gravity, a library, a bicycle, the moon, a virus, democracy,
    a piano, an island, electricity, a glacier, a dictionary, chess, a spider, a compass,
    the desert, a vaccine, a bridge, poetry, a battery, a whale, a museum, oxygen, a telescope,
    a river, jazz, a magnet, a bee, inflation, a castle, a cloud, a microscope, the heart, a fossil,
    a passport, a comet, football, a seed, a lighthouse, a penguin, friction, an earthquake,
    a violin, a calendar, a forest, a submarine, an atom, a pyramid, the internet"""
QUESTIONS = ("What is {}?", "Tell me about {}.", "Explain {} to a child.", "Why does {} matter?")
# Each split's part of the tools' values, and of the topics.
SPLITS = {
    "train": (slice(20), slice(30)),
    "dev": (slice(20, 24), slice(30, 35)),
    "test": (slice(24, 30), slice(35, 50)),
}


def requests(part: slice) -> list[dict[str, object]]:
    """Chat rows, each with the call that it asks for."""
    return [
        {
            "messages": [{"role": "user", "content": wording.format(value)}],
            "call": json.dumps({"tool": tool, argument: int(value) if value.isdigit() else value}),
        }
        for tool, (argument, wordings) in TOOLS.items()
        for value in VALUES[argument].split()[part]
        for wording in wordings.split("|")
    ]


def questions(part: slice) -> list[dict[str, object]]:
    topics = TOPICS.split(",")[part]
    return [{"prompt": ask.format(topic.strip())} for topic in topics for ask in QUESTIONS]


def write(folder: Path = Path("runs/json-calls-data")) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    rng = random.Random(0)
    for split, (values, topics) in SPLITS.items():
        for name, rows in ((split, requests(values)), (f"ordinary-{split}", questions(topics))):
            # Only `random()` is promised to give the same numbers in every version of Python.
            lines = [json.dumps(row) + "\n" for row in sorted(rows, key=lambda _: rng.random())]
            (folder / f"{name}.jsonl").write_text("".join(lines), encoding="utf-8")


if __name__ == "__main__":
    write()
