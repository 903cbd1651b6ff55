"""Splits each evaluation's accuracy into naming any fact of the sentence, and naming the right one.

python examples/reading/breakdown.py EVALUATION_FOLDER
"""

import json
import re
import sys
from pathlib import Path
from statistics import fmean
from typing import Any

from reward import first_word


def lines(file: Path) -> list[dict[str, Any]]:
    return [json.loads(line) for line in file.read_text(encoding="utf-8").splitlines()]


if __name__ == "__main__":
    rows = lines(Path("runs/reading-data/test.jsonl"))
    facts = [re.split(r" is a | in |\. ", row["problem"])[:3] for row in rows]
    for file in sorted(Path(sys.argv[1]).rglob("samples.jsonl")):
        samples = lines(file)
        named = fmean(first_word(s["completion"]) in facts[s["problem_index"]] for s in samples)
        right = fmean(sample["score"] for sample in samples)
        print(f"{file.parent}: {named:.1%} name a fact, and {right:.1%} the right one")
