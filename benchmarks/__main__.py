"""Runs the sides of each benchmark in turn, each in its own process, and prints a table.

All get the same threads, dtype and device. A figure is the median of the rounds, with their range.
"""

import argparse
import functools
import io
import json
import os
import resource
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path
from typing import Any

import psutil
import torch

from benchmarks.models import save_model
from benchmarks.rows import BASELINE, PRETRAINED, Command, benchmarks
from benchmarks.workload import DATA

_OUT_OF_MEMORY = "can't allocate memory", "MemoryError", "bad_alloc"
_MEMORY_SHARE = 0.8  # of what is free, for one process on a CPU


def check_out(commit: str, folder: Path) -> Path:
    """The package as it was at `commit`, beside today's benchmarks."""
    words = ["git", "archive", commit, "--", ".", ":!benchmarks"]
    archive = subprocess.run(words, capture_output=True, cwd=Path(__file__).parent.parent)
    if archive.returncode:
        sys.exit(f"Cannot check out --baseline {commit}: {archive.stderr.decode().strip()}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder)
    (folder / "benchmarks").symlink_to(Path(__file__).parent)
    return folder


def run_side(
    command: Command, scratch: Path, environment: dict[str, str], checkout: Path | None
) -> dict[str, Any]:
    """A side's JSON line. For the command line itself, how long the process took.

    On a CPU its memory is capped, since running out could take the machine down.
    """
    folder = tempfile.mkdtemp(dir=scratch)
    words = [sys.executable, *(folder if word == "FOLDER" else word for word in command)]
    quiet = {"MLFLOW_DISABLE_TELEMETRY": "true", "HF_HUB_DISABLE_TELEMETRY": "1"}
    environment = os.environ | quiet | {"EGRSD_TEST_DATA": str(DATA)} | environment
    most = int(_MEMORY_SHARE * psutil.virtual_memory().available)
    cap = functools.partial(resource.setrlimit, resource.RLIMIT_DATA, (most, most))
    start = time.perf_counter()
    done = subprocess.run(
        words,
        capture_output=True,
        text=True,
        env=environment,
        cwd=checkout,
        preexec_fn=None if torch.cuda.is_available() else cap,
    )
    if done.returncode and any(sign in done.stderr for sign in _OUT_OF_MEMORY):
        return {"seconds": [], "notes": ["out of memory"]}
    if command[1] == "egrsd_ds" and done.returncode in (0, 2):
        return {"seconds": [time.perf_counter() - start]}
    if done.returncode:
        sys.exit(f"{' '.join(words)} failed:\n{done.stderr[-3000:]}")
    return json.loads([line for line in done.stdout.splitlines() if line.startswith('{"')][-1])


def with_spread(rounds: list[float]) -> str:
    return f"{statistics.median(rounds):.3g} ({min(rounds):.3g} to {max(rounds):.3g})"


def table_rows(name: str, results: dict[str, list[dict[str, Any]]]) -> list[str]:
    rows, first = [], None
    for side, runs in results.items():
        seconds = [statistics.median(run["seconds"] or [float("nan")]) for run in runs]
        memory = max(run.get("peak_mb", run.get("extra_mb", 0)) for run in runs)
        first = first or (seconds, memory)
        ratios = [own / other for own, other in zip(seconds, first[0], strict=True)]
        notes = [f"{phase} {spent:.3g} s" for phase, spent in runs[-1].get("phases", {}).items()]
        notes += runs[-1].get("notes", [])
        if all("products" in run for run in runs):
            over = [own / run["products"] for own, run in zip(seconds, runs, strict=True)]
            notes.append(f"{with_spread(over)} × its bare products")
        if all("idle_share" in run for run in runs):
            notes.append(f"{with_spread([round(100 * x['idle_share'], 1) for x in runs])}% idle")
        if name == "scaling":
            notes.append(f"{statistics.median(runs[-1]['sent_bytes']) / 1e6:.2f} MB sent a step")
        cells = [
            *(name, side, with_spread(seconds), with_spread(ratios)),
            f"{memory:.0f}" if memory else "",
            f"{memory / first[1]:.3g}" if first[1] else "",
            ", ".join(notes),
        ]
        rows.append(f"| {' | '.join(cells)} |")
    return rows


def has_bf16_instructions() -> bool:
    if torch.cuda.is_available():
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return any(has for name, has in torch.cpu.get_capabilities().items() if "bf16" in name)


def machine() -> str:
    """What a table's figures were measured on."""
    if torch.cuda.is_available():
        device = f"{torch.cuda.device_count()} × {torch.cuda.get_device_name()}"
    else:
        name = torch.cpu.get_capabilities()["cpu_name"]
        vectors = torch.backends.cpu.get_cpu_capability()
        device = f"{name} with {vectors}, {torch.get_num_threads()} threads"
    has = "with" if has_bf16_instructions() else "without"
    return f"{device}, {has} bf16 instructions; torch {torch.__version__}"


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:

        @functools.cache
        def model(size: str) -> str:
            return size if size == PRETRAINED else str(save_model(size, Path(scratch, size)))

        @functools.cache
        def baseline() -> Path:
            return check_out(args.baseline, Path(scratch, BASELINE))

        known = benchmarks(model, lambda: args.head_dtype, has_bf16_instructions())
        parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
        parser.add_argument("names", nargs="*", help=f"by default all: {', '.join(known)}")
        parser.add_argument("--rounds", type=int, default=3)
        parser.add_argument("--baseline", default="2b35155", help="the commit to compare with")
        parser.add_argument(
            "--head-dtype",
            choices=("bfloat16", "float32"),
            default="bfloat16",
            help="for the head and KL rows; a CPU without bf16 instructions needs float32",
        )
        args = parser.parse_args()
        if unknown := set(args.names) - known.keys():
            parser.error(f"no benchmark {', '.join(unknown)}")
        if not DATA.is_dir():
            parser.error(f"no public data in {DATA}; set EGRSD_TEST_DATA (docs/testing.md)")

        print(f"{machine()}\n")
        print("| Benchmark | Side | Seconds | × first | Peak MB | × first | Notes |")
        print("|---" * 7 + "|")
        for name in args.names or known:
            benchmark = known[name]()
            if 0 < torch.cuda.device_count() < benchmark.ranks:
                print(f"| {name} |{' |' * 5} needs {benchmark.ranks} GPUs |")
                continue
            results: dict[str, list[dict[str, Any]]] = {side: [] for side in benchmark.sides}
            for _ in range(args.rounds):
                for side, command in benchmark.sides.items():
                    checkout = baseline() if side == BASELINE else None
                    found = run_side(command, Path(scratch), benchmark.environment, checkout)
                    results[side].append(found)
            print("\n".join(table_rows(name, results)), flush=True)


main()
