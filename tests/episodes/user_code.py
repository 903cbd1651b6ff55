"""Tools, an environment and a simulated user, as people write them for TRL."""

import asyncio
import ctypes
import os
import random
import signal
import sqlite3
import subprocess
import sys
import time

PID = os.getpid()


def add(a: int, b: int) -> int:
    """Adds two numbers.

    Args:
        a: One.
        b: The other.
    """
    return a + b


def echo(text: str) -> str:
    """Says it again.

    Args:
        text: What to say.
    """
    return text


async def later(seconds: float) -> str:
    """Waits.

    Args:
        seconds: How long.
    """
    await asyncio.sleep(seconds)
    return "waited"


def misbehave(how: str) -> str:
    """Fails.

    Args:
        how: In which way.
    """
    if how == "raise":
        raise ValueError("no such city")
    if how == "raise much":
        raise ValueError("x" * 5_000_000)
    if how == "exit":
        sys.exit(3)
    if how == "crash":
        ctypes.string_at(0)
    if how == "sleep":
        time.sleep(60)
    if how == "power":
        return str(9**9**9)  # it holds the interpreter's lock
    if how == "alarm":
        signal.signal(signal.SIGALRM, signal.SIG_IGN)  # which only a main thread may do
    if how.startswith("start "):
        subprocess.run(["sleep", "61", how.split()[1]], check=False)
    while how == "loop":
        pass
    return {"much": "start " + "word " * 2_000_000 + "end", "surrogate": "a\ud800b"}.get(
        how, "fine"
    )


def where() -> bool:
    """Whether it runs in the process that imported it."""
    return os.getpid() == PID


class Counter:
    """Its connection may only be used on the thread that made it."""

    made = 0

    def __init__(self):
        Counter.made += 1
        self.database = sqlite3.connect(":memory:")

    def reset(self, **row):
        self.count, self.target = 0, len(row["problem"]) % 3
        return f" {self.target}"

    def increment(self, step: int) -> int:
        """Counts on.

        Args:
            step: By how much.
        """
        self.count = self.database.execute("select ? + ?", (self.count, step)).fetchone()[0]
        return self.count

    @property
    def broken(self):
        raise AssertionError("a property is no tool")

    def get_reward(self):
        self.database.execute("select 1")
        return float(self.count == self.target)


def twice(messages, row):
    """Answers the first two turns after a random wait, with a text that depends on them."""
    said = [each["content"] for each in messages if each["role"] == "assistant"]
    time.sleep(random.uniform(0, 0.02))
    return f"{sum(said[-1].encode()) % 9}+{len(row['problem'])}" if len(said) < 3 else None


def spelling(completions, transcripts, environments=None, **_):
    """Differs between rollouts, and reads every turn and each one's own environment."""
    counts = [each.count for each in environments] if environments else [0] * len(completions)
    texts = ("".join(each["content"] for each in messages) for messages in transcripts)
    return [(sum(text.encode()) + n) % 5 / 4 for text, n in zip(texts, counts, strict=True)]


def hinted(completion, row):
    return 0.0, "Add from the left."
