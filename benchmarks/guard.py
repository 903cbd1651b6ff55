"""What the guard says of runs that learn and of runs that go wrong. Run it from the root.

    python -m benchmarks.guard [CASE[:SEED] ...]

It trains whichever of these runs runs/guard does not hold yet, and reads their metrics again with
today's guard. With no case it takes all, which is two hours on one core.
"""

import json
import runpy
import sys
from pathlib import Path
from statistics import fmean
from typing import Any

from benchmarks.predictions import CALLS
from egrsd_ds import resolve_training, train
from egrsd_ds.terminal import show_messages
from egrsd_ds.tracking.files import JsonLines
from egrsd_ds.training.guard.findings import Guard

WORK, SEEDS = Path("runs/guard"), (0, 1, 2)

_CHAT = {"recipe": "examples/json_calls/recipe.yaml"}
_METHODS = ("egrsd", "cl-egrsd", "rlsd", "reinforce", "opsd", "crisp", "sft", "grpo")
LEARNING: dict[str, dict[str, Any]] = {
    **{method: {"method": method} for method in _METHODS},
    "opd": {"method": "opd", "teacher_model": WORK / "teacher"},
    "forced": {"max_completion_length": 22, "force_answer": 4},
    "ahead": {"steps_per_generation": 4},
    "sibling": {"reference": "sibling", "advantage": "group"},
    "rlsd-authors": {"recipe": "rlsd-authors"},
    "sdpo-reasoning": {"method": "sdpo", "sibling_reasoning": True},
    "reading": {"recipe": "examples/reading/recipe.yaml"},
    "json-calls": _CHAT,
}
FAILING: dict[str, dict[str, Any]] = {
    "sdpo": {"method": "sdpo", "max_steps": 2},
    "no-reward": CALLS | {"method": "egrsd", "solution_column": "call", "max_steps": 5},
    "no-retain": _CHAT | {"retain": None, "max_steps": 5},
}


def report(name: str, seed: int) -> dict[str, Any]:
    """The run's accuracy at its start and its end, and the step at which each harm was found."""
    folder = WORK / f"{name}-{seed}"
    if not (folder / "adapter").exists():
        if name == "opd":
            _make_teacher()
        given = (LEARNING | FAILING)[name]
        train(**given, seed=seed, save_steps=0, output_dir=folder, resume=True)
    rows, found = JsonLines(folder / "metrics.jsonl").read(), {}
    guard = Guard(resolve_training(folder / "config.yaml"))
    for row in rows:
        guard.observe(row)
        found = dict.fromkeys(guard.harms, row["step"]) | found
    ends = [fmean(row["accuracy"] or 0 for row in part) for part in (rows[:3], rows[-3:])]
    return {"run": folder.name, "accuracy": [round(share, 2) for share in ends], "found": found}


def _make_teacher() -> None:
    from egrsd_ds.cli.main import main as egrsd

    if not (WORK / "teacher").exists():
        report("egrsd", 0)
        egrsd(["export", f"--adapter={WORK}/egrsd-0/adapter", f"--output-dir={WORK}/teacher"])


def main(*cases: str) -> None:
    show_messages()
    for example in ("reading", "json_calls"):
        runpy.run_path(f"examples/{example}/make_data.py")["write"]()
    for case in cases or (*LEARNING, *FAILING):
        name, _, seed = case.partition(":")
        for each in [int(seed)] if seed else SEEDS:
            print(json.dumps(report(name, each)), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
