"""Whole steps of this trainer, with MLflow, grading and checkpoints as a user has them.

python -m benchmarks.step MODEL FOLDER [--steps N] [--fill TOKENS] [--set NAME=VALUE ...]

Every step takes the same problems, and the first is dropped unless it is the only one.
"""

import argparse
import itertools
import json
import os
import statistics
import time
from pathlib import Path
from typing import Any
from unittest.mock import patch

import psutil
import torch

from benchmarks.workload import PROBLEMS, peak_mb, report
from egrsd_ds import train
from egrsd_ds.launch import launch_layout
from egrsd_ds.training.step import Stepper


def sent_bytes() -> int:
    """Over the loopback interface, which carries everything between the ranks of one CPU node."""
    return psutil.net_io_counters(pernic=True)["lo"].bytes_sent


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--steps", type=int, default=3)
    parser.add_argument("--rows", type=int, default=8)
    parser.add_argument("--new-tokens", type=int, default=128)
    parser.add_argument("--fill", type=int, help="one sequence of this many tokens")
    parser.add_argument("--prompt-tokens", type=int, help="made-up prompts, about so long")
    parser.add_argument("--lora-rank", type=int, default=64, help="0 trains full weights")
    parser.add_argument("--problems", choices=PROBLEMS, default="math500")
    parser.add_argument("--dtype", default="float32")
    parser.add_argument("--phase", help="time only this one")
    parser.add_argument("--products", action="store_true", help="time the bare products too")
    parser.add_argument("--set", nargs="*", default=[])
    args = parser.parse_args()

    layout = launch_layout()
    rows = PROBLEMS[args.problems](args.rows * layout.size)
    settings: dict[str, Any] = {
        "batch_size": args.rows * layout.size,
        "max_completion_length": args.new_tokens,
    }
    settings |= {"lora_rank": args.lora_rank} if args.lora_rank else {"tuning": "full"}
    if args.prompt_tokens:  # the instruction and the template add about 24
        rows = [
            row | {"problem": f"{at}" + " so" * (args.prompt_tokens - 24)}
            for at, row in enumerate(rows)
        ]
    if args.fill:  # each " 1" is two tokens, and the reference fills what is left
        problem = "Add these." + " 1" * (args.fill // 2 - 120)
        rows = [{"problem": problem, "solution": "so " * 500 + "\\boxed{1}"}]
        settings |= {"batch_size": 1, "max_length": args.fill}
    data = args.folder / f"rows-{layout.rank}.jsonl"
    data.write_text("\n".join(map(json.dumps, rows)))
    os.environ["MLFLOW_TRACKING_URI"] = f"sqlite:///{args.folder.parent / 'mlflow.db'}"

    marks, phases, workers, run = [], [], [0.0], Stepper.run
    batches: list[Any] = []
    policy: Any = None

    def timed(*arguments: Any) -> Any:
        nonlocal policy
        marks.append((time.perf_counter(), sent_bytes()))  # so that logging counts too
        outcome = run(*arguments)
        phases.append(outcome.seconds)
        if args.products:
            batches.append(outcome.batch.summaries)
            policy = arguments[0].batcher.student
        if len(phases) == args.steps:
            marks.append((time.perf_counter(), sent_bytes()))
            children = psutil.Process().children(recursive=True)
            workers[0] = sum(child.memory_info().rss for child in children) / 2**20
        return outcome

    with patch.object(Stepper, "run", timed):
        settings |= dict(pair.split("=", 1) for pair in args.set)
        fixed = {"dataset": data, "output_dir": args.folder / "run", "max_steps": args.steps}
        train(model=args.model, dtype=args.dtype, rollout="hybrid", **fixed, **settings)
    if layout.rank:
        return
    warm = slice(1 if args.steps > 1 else 0, None)
    logged = [*map(json.loads, (args.folder / "run" / "metrics.jsonl").read_text().splitlines())]
    skipped = any(row.get("advantage/skipped") for row in logged)
    assert not skipped, "a skipped rollout would flatter the figure"
    seconds, sent = ([b[i] - a[i] for a, b in itertools.pairwise(marks)] for i in (0, 1))
    on_host = 0 if torch.cuda.is_available() else workers[0]  # the grading processes
    length = statistics.fmean(row["completion_length"] for row in logged[warm])
    found = {
        "seconds": ([each[args.phase] for each in phases] if args.phase else seconds)[warm],
        "peak_mb": peak_mb() + on_host,
        "sent_bytes": sent[warm],
        "phases": phases[-1],
        "notes": [f"{length:.0f} tokens a row"],
    }
    if "time/idle_share" in logged[0]:  # which a --baseline lacks
        found["idle_share"] = statistics.fmean(row["time/idle_share"] for row in logged[warm])
    if args.products:
        from benchmarks.products import step_seconds  # which imports what a --baseline lacks

        found["products"] = statistics.median(step_seconds(policy, batches[warm]))
    report(**found)


if __name__ == "__main__":
    main()
