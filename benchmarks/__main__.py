"""Runs the sides of each benchmark in turn, each in its own process, and prints a table.

All get the same threads, dtype and device. A figure is the median of the rounds, with their range.
"""

import argparse
import functools
import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from benchmarks.models import save_model
from benchmarks.workload import DATA

TRL_MODES = ("sampled_token", "topk_logits", "full_logits", "grpo")
BASELINE = "baseline"  # the name of a side that runs the package as `--baseline` has it
Command = list[str]  # after `python`; FOLDER stands for a new empty folder


@dataclass(frozen=True)
class Benchmark:
    """The first side is the one that the others are divided by."""

    sides: dict[str, Command]
    environment: dict[str, str] = field(default_factory=dict)


def benchmarks(
    model: Callable[[str], str], head_dtype: Callable[[], str]
) -> dict[str, Callable[[], Benchmark]]:
    def step(*words: str, size: str = "mini") -> Command:
        return ["-m", "benchmarks.step", model(size), "FOLDER", *words]

    def trl(mode: str, *words: str, size: str = "mini") -> Command:
        return ["-m", "benchmarks.trl_step", model(size), "FOLDER", mode, *words]

    def head(*sides: str, options: str = "--repeats=1") -> dict[str, Command]:
        return {
            side: ["-m", "benchmarks.head", side, f"--dtype={head_dtype()}", *options.split()]
            for side in sides
        }

    def sampling(*sides: str, options: str) -> dict[str, Command]:
        start = ["-m", "benchmarks.sampling", model("mini")]
        return {side: [*start, side, *options.split()] for side in sides}

    def ranks(count: int, *words: str, size: str = "mini") -> Command:
        launcher = ["-m", "torch.distributed.run", "--standalone", f"--nproc-per-node={count}"]
        return launcher + step(*words, size=size)

    trainable = "--trainable --repeats=1 --tokens=1024 --hidden-size=512"
    once, small = "--steps=1", ("--steps=1", "--rows=4", "--new-tokens=64")
    deep = "--steps=2", "--rows=4", "--new-tokens=256", "--lora-rank=16"
    short = "--steps=2", "--rows=2", "--new-tokens=128", "--lora-rank=16", "--set"
    full = *deep[:-1], "--lora-rank=0"
    group = once, "--rows=1", "--prompt-tokens=128", "--lora-rank=16", "--set", "method=grpo"
    group += (f"reward_function={Path(__file__).with_name('reward.py')}:arbitrary",)
    return {
        "step-deep": lambda: Benchmark(
            {"ours": step(*deep, size="deep"), "trl": trl("sampled_token", *deep, size="deep")}
        ),
        "step-deep-full": lambda: Benchmark(
            {"ours": step(*full, size="deep"), "trl": trl("sampled_token", *full, size="deep")}
        ),
        "decoding": lambda: Benchmark(
            {s: ["-m", "benchmarks.decoding", model("deep"), s] for s in ("products", "ours")}
        ),
        "step-0.6b": lambda: Benchmark(
            {"ours": step(*small, size="0.6b"), "trl": trl("sampled_token", *small, size="0.6b")}
        ),
        "step": lambda: Benchmark(
            {"ours": step(), BASELINE: step()} | {f"trl {m}": trl(m) for m in TRL_MODES[:2]}
        ),
        "step-other-modes": lambda: Benchmark(
            {"ours": step(), "trl leanest": trl("sampled_token", "--checkpointing")}
            | {f"trl {mode}": trl(mode) for mode in TRL_MODES[2:]}
        ),
        "groups": lambda: Benchmark(dict.fromkeys(("ours", BASELINE), step(*group, size="deep"))),
        "head": lambda: Benchmark(head("products", "tiled", options="--repeats=2")),
        "head-20k": lambda: Benchmark(head("tiled", options="--tokens=20000 --repeats=0")),
        "head-trainable": lambda: Benchmark(
            head("products", "products-5", "tiled", options=trainable)
        ),
        "forward-kl-trainable": lambda: Benchmark(
            head("products", "products-6", "full-forward-kl", "tiled-forward-kl", options=trainable)
        ),
        "forward-kl": lambda: Benchmark(head("full-forward-kl", "tiled-forward-kl")),
        "reverse-kl": lambda: Benchmark(head("full-reverse-kl", "tiled-reverse-kl")),
        "sampling": lambda: Benchmark(
            sampling("ours", "transformers", "deepspeed", options="--repeats=1")
        ),
        "sampling-no-top-k": lambda: Benchmark(
            sampling("ours", "transformers", options="--top-k=0 --repeats=1")
        ),
        "gate": lambda: Benchmark(
            {
                "rlsd": step("--steps=4", "--set", "method=rlsd"),
                "cl-egrsd": step("--steps=4", "--set", "method=cl-egrsd"),
                "gate alone": ["-m", "benchmarks.gate"],
            }
        ),
        "window": lambda: Benchmark(
            {f"{size:,}": step(once, f"--fill={size}") for size in (2_000, 20_000)}
        ),
        "scaling": lambda: Benchmark(
            {"1 rank": ranks(1), "2 ranks": ranks(2)}, {"OMP_NUM_THREADS": "1"}
        ),
        "zero3": lambda: Benchmark(
            {f"zero{n}": ranks(2, *short, f"deepspeed=zero{n}", size="deep") for n in (2, 3)},
            {"OMP_NUM_THREADS": "1"},
        ),
        "help": lambda: Benchmark(
            {
                "--help": ["-m", "egrsd_ds", "--help"],
                "train --help": ["-m", "egrsd_ds", "train", "--help"],
                "refused flag": ["-m", "egrsd_ds", "train", "--gama=1"],
            }
        ),
    }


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
    """A side's JSON line. For the command line itself, how long the process took."""
    folder = tempfile.mkdtemp(dir=scratch)
    words = [sys.executable, *(folder if word == "FOLDER" else word for word in command)]
    quiet = {"MLFLOW_DISABLE_TELEMETRY": "true", "HF_HUB_DISABLE_TELEMETRY": "1"}
    environment = os.environ | quiet | {"EGRSD_TEST_DATA": str(DATA)} | environment
    start = time.perf_counter()
    done = subprocess.run(words, capture_output=True, text=True, env=environment, cwd=checkout)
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


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:

        @functools.cache
        def model(size: str) -> str:
            return str(save_model(size, Path(scratch, size)))

        @functools.cache
        def baseline() -> Path:
            return check_out(args.baseline, Path(scratch, BASELINE))

        known = benchmarks(model, lambda: args.head_dtype)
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

        print("| Benchmark | Side | Seconds | × first | Peak MB | × first | Notes |")
        print("|---" * 7 + "|")
        for name in args.names or known:
            benchmark = known[name]()
            results: dict[str, list[dict[str, Any]]] = {side: [] for side in benchmark.sides}
            for _ in range(args.rounds):
                for side, command in benchmark.sides.items():
                    checkout = baseline() if side == BASELINE else None
                    found = run_side(command, Path(scratch), benchmark.environment, checkout)
                    results[side].append(found)
            print("\n".join(table_rows(name, results)), flush=True)


main()
