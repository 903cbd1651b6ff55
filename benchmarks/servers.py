"""Times a step on a real vLLM server with and without lag, with one core for each side.

.venv-vllm/bin/python -m benchmarks.servers [--accuracy]

Sampling and training are timed with no lag, where they take turns. The learning rate is 0, so every
run has the same rollouts. With --accuracy it trains the demo at several lags instead.
"""

import argparse
import os
import statistics
import tempfile
import time
from pathlib import Path

import torch

from egrsd_ds import evaluate, resolve_training, train
from egrsd_ds.models.source import open_source
from egrsd_ds.training.server_commands import rollout_server_command
from tests.support.runs import metrics
from tests.support.vllm_server import VllmServer

STEPS, UNTIMED = 14, 3  # the first steps fill the queue, and the last has nothing sampled beside it
# A longer text for the teacher makes training dearer, and leaves the sampling as it is.
WORKLOADS = {"Demo": 0, "Longer teacher prompt": 550, "Still longer": 1100}
LAGS, SEEDS = (0, 1, 4), (0, 1, 2)


def timed(folder: Path, url: str, lag: int, padding: int) -> tuple[float, float]:
    """Seconds for a step, from one's end to the next, and those in which it waits for rollouts."""
    ends: list[float] = []
    given = {"max_steps": STEPS, "learning_rate": 0, "save_steps": 0, "max_lag": lag}
    given |= {"teacher_request": "again" + " " * padding + "."} if padding else {}
    run = Path(tempfile.mkdtemp(dir=folder))
    train(
        **given,
        rollout_server=url,
        output_dir=run,
        callbacks=lambda *_: ends.append(time.perf_counter()),
    )
    waits = metrics(run, "time/sample")[UNTIMED:-1]
    return (ends[-2] - ends[UNTIMED - 1]) / len(waits), statistics.fmean(waits)


def speed(folder: Path, url: str, rounds: int) -> None:
    print("| Workload | Sampling | Training | No lag | Lag 1 | × the longer |\n" + "|---" * 6 + "|")
    for name, padding in WORKLOADS.items():
        found = []
        for _ in range(rounds):
            whole, sampling = timed(folder, url, 0, padding)
            lagged, training = timed(folder, url, 1, padding)[0], whole - sampling
            found.append((sampling, training, whole, lagged, lagged / max(sampling, training)))
        *seconds, ratios = zip(*found, strict=True)
        cells = " | ".join(f"{statistics.median(column):.2f}" for column in (*seconds, ratios))
        print(f"| {name} | {cells} ({min(ratios):.2f} to {max(ratios):.2f}) |", flush=True)


def accuracy(folder: Path, url: str) -> None:
    print("| Lag | Percent right, by seed |\n|---|---|")
    print(f"| Untrained | {evaluate(output_dir=folder / 'base').last.avg:.1f} |")
    for lag in LAGS:
        scores = []
        for seed in SEEDS:
            place = folder / f"lag-{lag}-seed-{seed}"
            run = train(rollout_server=url, max_lag=lag, seed=seed, output_dir=place)
            scores.append(evaluate(adapter=run.adapter, output_dir=place / "eval").last.avg)
        print(f"| {lag} | {', '.join(f'{score:.1f}' for score in scores)} |", flush=True)


def main(folder: Path, rounds: int, accuracies: bool) -> None:
    os.environ["MLFLOW_TRACKING_URI"] = f"sqlite:///{folder / 'mlflow.db'}"
    settings = resolve_training(dtype="float32", max_lag=max(LAGS) if accuracies else 1)
    command = rollout_server_command(settings, open_source(settings.model))
    theirs, ours = sorted(os.sched_getaffinity(0))[:2]
    pinned = [] if accuracies else ["taskset", "--cpu-list", str(theirs)]
    torch.set_num_threads(1)
    with VllmServer(command, folder / "server.log", pinned) as server:
        if accuracies:
            return accuracy(folder, server.ready().url)
        for thread in os.listdir("/proc/self/task"):
            os.sched_setaffinity(int(thread), {ours})
        speed(folder, server.ready().url, rounds)


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.servers", description=__doc__)
    parser.add_argument("--accuracy", action="store_true")
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), args.rounds, args.accuracy)
