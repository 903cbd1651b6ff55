"""The prompts and measurements that the sides of a benchmark share."""

import itertools
import json
import os
import time
from pathlib import Path
from typing import Any

import torch

DATA = Path(os.environ.get("EGRSD_TEST_DATA", "../shared/data")).resolve()
INSTRUCTION = "\n\nWork through this step by step, and give the final answer in \\boxed{}."


def _first_rows(name: str, count: int) -> list[dict[str, Any]]:
    with (DATA / "benchmarks" / f"{name}.jsonl").open(encoding="utf-8") as file:
        return [json.loads(line) for line in itertools.islice(file, count)]


def math500(count: int) -> list[dict[str, Any]]:
    return _first_rows("math500", count)


def gsm8k(count: int) -> list[dict[str, Any]]:
    """With the columns of `math500`, and each result in a box."""
    rows = _first_rows("gsm8k", count)
    solved = ((row["question"], *row["answer"].split("#### ")) for row in rows)
    return [
        {"problem": problem, "solution": f"{steps}\\boxed{{{answer}}}", "answer": answer}
        for problem, steps, answer in solved
    ]


PROBLEMS = {"math500": math500, "gsm8k": gsm8k}


def clock() -> float:
    """The time at which the device has done all that it was given."""
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    return time.perf_counter()


def peak_mb() -> float:
    """Of the GPU if there is one, and else this process's resident memory."""
    if torch.cuda.is_available():
        return torch.cuda.max_memory_allocated() / 2**20
    # Not `ru_maxrss`, which starts at the runner's own peak.
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**10


def report(**measured: Any) -> None:
    """The line that the runner reads."""
    print(json.dumps(measured), flush=True)
