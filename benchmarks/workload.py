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


def math500(count: int) -> list[dict[str, Any]]:
    with (DATA / "benchmarks" / "math500.jsonl").open(encoding="utf-8") as file:
        return [json.loads(line) for line in itertools.islice(file, count)]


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
