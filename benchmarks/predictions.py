"""Tests the audit's verdicts against what training then does. Run it from the repository's root.

    python -m benchmarks.predictions predict [CASE ...]    # audits, and records each verdict
    python -m benchmarks.predictions train [CASE ...]      # trains, and records each outcome
    python -m benchmarks.predictions table                 # prints each verdict and outcome

`train` refuses a case whose verdict is not in a commit yet, and records the commit that holds it.
"""

import itertools
import json
import runpy
import subprocess
import sys
from pathlib import Path
from typing import Any

from egrsd_ds import audit, evaluate, train
from egrsd_ds.demo.task import demo_problems
from egrsd_ds.evaluation.metrics import paired_difference
from egrsd_ds.terminal import show_messages
from egrsd_ds.tracking.files import JsonLines

RECORDS, WORK = Path("benchmarks/verdicts"), Path("runs/predictions")

DEMO = {"recipe": "demo", "samples": 2}
READING = {"recipe": "examples/reading/recipe.yaml", "max_steps": 20}
CALLS = {
    "model": "HuggingFaceTB/SmolLM2-135M-Instruct",
    "dataset": "runs/json-calls-data/train.jsonl",
    "benchmark": "runs/json-calls-data/test.jsonl",
    "reward_function": "examples/json_calls/rewards.py:right_call",
    "method": "opsd",
    **{"max_steps": 20, "batch_size": 6, "learning_rate": 3e-4, "activation_checkpointing": False},
    **{"max_completion_length": 20, "max_new_tokens": 20, "samples": 1, "eval_temperature": 0},
}
_FORMAT = (
    "Turn each request into one JSON call. The tools are weather(city), call(name), timer(minutes) "
    "and buy(item). Reply with the JSON alone."
)
_HINT = {"reference": "solution", "solution_column": "hint", "dataset": WORK / "hints.jsonl"}

# Each case's description and settings.
CASES: dict[str, tuple[str, dict[str, Any]]] = {
    "demo-single-turn": (
        "`opsd`, the solution inside the user's turn",
        DEMO | {"method": "opsd", "teacher_prompt": "single_turn"},
    ),
    "demo-answer": ("`opsd`, the answer alone", DEMO | {"method": "opsd", "reference": "answer"}),
    "demo-shuffled": (
        "`opsd`, another row's solution",
        DEMO | {"method": "opsd", "dataset": WORK / "shuffled.jsonl"},
    ),
    "demo-sibling": (
        "`opsd`, a whole sibling",
        DEMO | {"method": "opsd", "reference": "sibling", "batch_size": 8, "group_size": 4},
    ),
    "demo-slow-sdpo": (
        "`sdpo` at its authors' learning rate",
        DEMO | {"method": "sdpo", "learning_rate": 1e-5, "batch_size": 8},
    ),
    "demo-egrsd-answer": ("`egrsd`, the answer alone", DEMO | {"reference": "answer"}),
    "demo-wrong-golds": (
        "`egrsd`, gold answers that are never met",
        DEMO | {"dataset": WORK / "wrong-golds.jsonl"},
    ),
    "reading-answer": ("`opsd`, the answer", READING | {"method": "opsd"}),
    "reading-shuffled": ("`opsd`, another row's answer", READING | _HINT | {"method": "opsd"}),
    "reading-gpt2": (
        "`opd` from gpt2",
        READING | {"method": "opd", "reference": "none", "teacher_model": "openai-community/gpt2"},
    ),
    "reading-no-mask": ("`egrsd`, no sampling mask", READING | {"sampling_mask": False}),
    "reading-reinforce": ("`reinforce`, with the mask", READING | {"method": "reinforce"}),
    "calls-solution": ("`opsd`, the right call", CALLS | {"solution_column": "call"}),
    "calls-banana": (
        '`opsd`, the word "banana"',
        CALLS | {"dataset": WORK / "banana.jsonl", "solution_column": "hint"},
    ),
    "calls-system": (
        "`opsd`, a system prompt and no examples",
        CALLS | {"reference": "none", "teacher_system_prompt": _FORMAT},
    ),
}
_PROBLEMS = {"calls": 24}  # in an audit, where the default would take minutes on a CPU


def write_data() -> None:
    for example in ("reading", "json_calls"):
        runpy.run_path(f"examples/{example}/make_data.py")["write"]()
    demo = demo_problems("train")
    reading = JsonLines(Path("runs/reading-data/train.jsonl")).read()
    files = {
        "shuffled": [
            {"problem": own.problem, "solution": other.solution, "answer": own.answer}
            for own, other in itertools.pairwise(demo)
        ],
        "wrong-golds": [{"problem": x.problem, "solution": x.solution, "answer": 99} for x in demo],
        "hints": [row | {"hint": x["answer"]} for row, x in itertools.pairwise(reading)],
        "banana": [row | {"hint": "banana"} for row in JsonLines(Path(CALLS["dataset"])).read()],
    }
    WORK.mkdir(parents=True, exist_ok=True)
    for name, rows in files.items():
        JsonLines(WORK / f"{name}.jsonl").rewrite(rows)


def predict(name: str) -> None:
    problems = _PROBLEMS.get(name.split("-")[0], 64)
    sizes = {"audit_problems": problems, "audit_references": "none"}
    done = audit(**CASES[name][1], **sizes, output_dir=WORK / name / "audit")
    own = next(iter(done.references.values()), {})
    record = {"model": done.numbers["subject"]["model"], **done.numbers["run"]}
    _write(name, record | {"teacher_gain": own.get("gain")})


def check(name: str) -> None:
    file = RECORDS / f"{name}.json"
    commit = _git("log", "-1", "--format=%h", "--diff-filter=A", "--", str(file))
    if not commit or _git("status", "--porcelain", "--", str(file)):
        sys.exit(f"Commit {file} first, so that the verdict is seen to come before the outcome.")
    run = train(**CASES[name][1], save_steps=0, output_dir=WORK / name / "run")
    base, after = evaluate(adapter=run.adapter, base=True, output_dir=WORK / name / "eval").results
    sides = ([each.per_problem for each in side.benchmarks.values()] for side in (after, base))
    gain = paired_difference(*sides).avg
    outcome = {
        "verdict": "unclear" if gain.includes_zero else "helps" if gain.value > 0 else "harms",
        "before": base.avg,
        "after": after.avg,
        "gain": vars(gain),
        "predicted_in": commit,
    }
    _write(name, json.loads(file.read_text()) | {"outcome": outcome})


def table() -> str:
    lines = [
        "| Model | Method, and what the teacher has | Verdict | Held-out accuracy, % | Outcome |",
        "|---|---|---|--:|---|",
    ]
    for name, (description, _) in CASES.items():
        record = json.loads((RECORDS / f"{name}.json").read_text())
        outcome = record["outcome"]
        gain = "{value:+.0f} [{low:+.0f}, {high:+.0f}]".format(**outcome["gain"]).replace("-", "−")
        seen = {"helps": "better", "harms": "worse", "unclear": "within noise"}[outcome["verdict"]]
        miss = "" if outcome["verdict"] == record["verdict"] else ": **a miss**"
        scores = f"{outcome['before']:.0f} → {outcome['after']:.0f}, {gain}"
        cells = Path(record["model"]).name, description, record["verdict"], scores, seen + miss
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def _write(name: str, record: dict[str, Any]) -> None:
    RECORDS.mkdir(exist_ok=True)
    (RECORDS / f"{name}.json").write_text(json.dumps(record, indent=1) + "\n")


def _git(*words: str) -> str:
    return subprocess.check_output(["git", *words], text=True).strip()


def main(action: str = "table", *names: str) -> None:
    if action == "table":
        print(table())
        return
    show_messages()
    write_data()
    for name in names or CASES:
        {"predict": predict, "train": check}[action](name)


if __name__ == "__main__":
    main(*sys.argv[1:])
