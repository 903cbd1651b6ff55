"""A user's folder with data, a reward, a gate and a template, for runs that take a second."""

import json
from pathlib import Path

from egrsd_ds.demo import MODEL_FOLDER

REWARD = """from helper import bonus


def reward(completion, row):
    return bonus(completion)
"""
HELPER = "def bonus(text):\n    return sum(text.encode()) % 3 / 2\n"
GATE = "def gate(rollout):\n    return 1 / (1 + rollout.entropy)\n"
TRAINING = {
    "dataset": "rows.jsonl",
    "benchmark": "rows.jsonl",
    "batch_size": 2,
    "max_completion_length": 6,
    "temperature": 2.0,
    "learning_rate": 1e-2,
    "samples": 1,
    "max_new_tokens": 6,
}
FILES = {
    "reward_function": "r.py:reward",
    "token_weights": "g.py:gate",
    "chat_template": "t.jinja",
}
# For each of those: a file, and an edit that changes what it does.
EDITS = {
    "reward": ("r.py", "return bonus", "return 1 + bonus", "--reward-function"),
    "its import": ("helper.py", "% 3", "% 5", "--reward-function"),
    "gate": ("g.py", "1 / (1", "2 / (1", "--token-weights"),
    "template": ("t.jinja", "{%", "1{%", "--chat-template"),
}


def fill(folder):
    rows = [{"problem": f"{n}+2+1", "solution": f"\\boxed{{{n + 3}}}"} for n in range(6)]
    texts = {"r.py": REWARD, "helper.py": HELPER, "g.py": GATE}
    texts["rows.jsonl"] = "".join(json.dumps(row) + "\n" for row in rows)
    texts["t.jinja"] = (MODEL_FOLDER / "chat_template.jinja").read_text()
    for name, text in texts.items():
        (Path(folder) / name).write_text(text)


def edit(name):
    """Returns the flag that a refusal must name."""
    file, old, new, flag = EDITS[name]
    assert old in Path(file).read_text()
    Path(file).write_text(Path(file).read_text().replace(old, new, 1))
    return flag


def flip_a_bit(file):
    """In the last number of a tensor file, which therefore still loads."""
    content = bytearray(Path(file).read_bytes())
    content[-2] ^= 1
    Path(file).unlink()  # MLflow's outbox may hold a link to it
    Path(file).write_bytes(content)
