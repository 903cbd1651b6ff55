"""Compares `egrsd plan` with the measured peak of real runs on CPU.

    python benchmarks/plan.py --tokenizer FOLDER [CASE ...]

FOLDER holds Qwen3's tokenizer. Each case trains a random Qwen3 in a process of its own, and a
different part dominates each. The exit status is 1 if an estimate is more than 25% off, or with
full weights 10%.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import psutil
import torch
from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer

from egrsd_ds import resolve_training
from egrsd_ds.config.model import ModelSettings
from egrsd_ds.config.planning import PlanSettings
from egrsd_ds.data.problem import Problem
from egrsd_ds.demo import MODEL_FOLDER
from egrsd_ds.models.lora import LoraAdapter, new_lora_config
from egrsd_ds.models.packing import pack
from egrsd_ds.models.policy import Policy
from egrsd_ds.models.source import open_source
from egrsd_ds.models.verification import choose_path
from egrsd_ds.planning.machine import for_this_machine
from egrsd_ds.planning.memory import estimate, on_heap
from egrsd_ds.planning.tracing import Tracer, read_config
from egrsd_ds.training.prompt_builder import make_prompt_builder

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.support.models import MINI_QWEN3
from tests.support.runs import BIN, launch_command

MB = 2**20
TOLERANCE = {"lora": 0.25, "full": 0.1}


@dataclass(frozen=True)
class Case:
    sizes: dict[str, int]  # where the model differs from mini Qwen3
    words: int  # in each problem; a word is two tokens
    settings: dict[str, Any] = field(default_factory=dict)
    real_vocabulary: bool = True
    ranks: int = 1


TINY = {"hidden_size": 8, "num_hidden_layers": 1, "intermediate_size": 8}
CASES = {
    "window": Case({}, 9_950, {"batch_size": 1, "max_steps": 1}),
    "weights": Case(
        {"hidden_size": 1024, "num_hidden_layers": 16, "intermediate_size": 4096, "head_dim": 128},
        4,
        {"batch_size": 2, "max_completion_length": 4},
    ),
    "cache": Case(
        {"num_hidden_layers": 16, "num_key_value_heads": 8, "head_dim": 128, "hidden_size": 64}
        | {"intermediate_size": 64},
        64,
        {"batch_size": 96, "max_steps": 1, "method": "reinforce", "lora_rank": 8}
        | {"micro_batch_tokens": 512, "max_completion_length": 4},
        real_vocabulary=False,
    ),
}
# 101 M parameters, so that they outweigh the libraries. Each rank has three micro-batches.
WHOLE = {"hidden_size": 512, "num_hidden_layers": 6, "intermediate_size": 2048, "head_dim": 64}
FULL = {"tuning": "full", "micro_batch_size": 1, "max_completion_length": 4}
REWARD, EMA = {"method": "reinforce"}, {"method": "opsd", "teacher": "ema"}
CASES |= {
    f"full-{name}-{file}-{ranks}": Case(
        WHOLE, 4, FULL | method | {"deepspeed": file, "batch_size": 3 * ranks}, ranks=ranks
    )
    for name, method in (("reward", REWARD), ("ema", EMA))
    for file in ("zero2", "zero3")
    for ranks in (1, 2)
}
# Next to nothing is allocated in these, so they show the planner's two constants for a process.
PROCESS = {
    "libraries": Case(TINY, 4, {"batch_size": 1}, real_vocabulary=False),
    "libraries and tokenizer": Case(TINY, 4, {"batch_size": 1}),
}
# Sequences and sizes, none of them a case above, with every tensor small enough for the heap.
HEAP = [(8, {}), (20, {}), (4, {"hidden_size": 768, "intermediate_size": 2048, "head_dim": 64})]


def heap_growth(sequences: int, sizes: dict[str, int]) -> None:
    """Print how far one student pass grows a process, for each byte that one layer makes."""
    config = AutoConfig.for_model("qwen3", **MINI_QWEN3 | sizes | {"vocab_size": 100})
    settings, tokens = resolve_training(model="random"), 498 * sequences
    traced = Tracer(config, settings.model, settings.lora).activations(torch.float32, True, False)
    if os.fork():  # so that each measurement has a heap and a peak of its own
        os.wait()
        return
    model = AutoModelForCausalLM.from_config(config)
    policy = Policy(model.requires_grad_(False))
    choose_path(policy, open_source(ModelSettings()).tokenizer, "sdpa")
    LoraAdapter(policy, new_lora_config(policy, settings.lora))
    policy.checkpoint_activations()
    packed = pack([([1] * 498, [1])] * sequences, torch.device("cpu"))
    before = psutil.Process().memory_info().rss
    policy.run(packed, lambda head, hidden: hidden.sum()).backward()
    grown = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 - before
    print(f"{tokens} tokens, {sizes}: {grown / on_heap(traced.made, tokens):.2f}", flush=True)
    os._exit(0)


def prepare(case: Case, tokenizer_folder: Path, folder: Path) -> tuple[dict[str, Any], int, int]:
    """The run's settings, and the tokens in its student's prompt and added in its teacher's."""
    tokenizer = AutoTokenizer.from_pretrained(
        tokenizer_folder if case.real_vocabulary else MODEL_FOLDER
    )
    sizes = MINI_QWEN3 | case.sizes | {"vocab_size": 151_936 if case.real_vocabulary else 280}
    config = AutoConfig.for_model("qwen3", eos_token_id=tokenizer.eos_token_id, **sizes)
    AutoModelForCausalLM.from_config(config).save_pretrained(folder / "model")
    tokenizer.save_pretrained(folder / "model")
    solution = "so " * (case.words // 3) + "\\boxed{1}"
    problems = [Problem(f"{n:02}" + " 1" * case.words, solution) for n in range(100)]
    rows = [json.dumps({"problem": p.problem, "solution": p.solution}) for p in problems]
    (folder / "data.jsonl").write_text("\n".join(rows[: case.settings["batch_size"]]))
    given = {"model": str(folder / "model"), "dataset": str(folder / "data.jsonl")}
    given |= {"max_steps": 2, "save_steps": 1, "max_completion_length": 8} | case.settings
    prompt_builder = make_prompt_builder(resolve_training(**given), tokenizer, 10**6)
    student = len(prompt_builder.student.prompt(problems[0]).ids)
    teacher = (
        len(prompt_builder.teacher.prompt(problems[0], 10**6).ids)
        if prompt_builder.teacher
        else student
    )
    return given, student, teacher - student


def measure(given: dict[str, Any], folder: Path, ranks: int) -> float:
    """`peak_memory_mb` of the run's last step."""
    flags = [f"--{name}={value}" for name, value in given.items()]
    command = [*launch_command(ranks, str(BIN / "egrsd")), "train", *flags]
    command.append(f"--output-dir={folder / 'run'}")
    quiet = {"MLFLOW_TRACKING_URI": f"sqlite:///{folder}/db", "MLFLOW_DISABLE_TELEMETRY": "true"}
    done = subprocess.run(
        command,
        env=os.environ | quiet,
        capture_output=True,
        text=True,
    )
    if done.returncode:
        sys.exit(done.stderr)
    last = (folder / "run" / "metrics.jsonl").read_text().splitlines()[-1]
    return json.loads(last)["peak_memory_mb"]


def compare(name: str, case: Case, tokenizer_folder: Path) -> float:
    """Print one row, and return the estimate as a share of the measurement."""
    with tempfile.TemporaryDirectory() as scratch:
        given, prompt, reference = prepare(case, tokenizer_folder, Path(scratch))
        settings = resolve_training(**given)
        plan = PlanSettings(
            device="cpu", devices=case.ranks, prompt_tokens=prompt, reference_tokens=reference
        )
        plan = for_this_machine(plan)
        tracer = Tracer(read_config(settings.model), settings.model, settings.lora)
        found = estimate(settings, plan, tracer)
        measured = measure(given, Path(scratch), case.ranks)
    parts = ", ".join(f"{p} {size / MB:.0f}" for p, size in found.phases[found.peak_phase].items())
    ratio = found.peak / MB / measured
    print(
        f"{name}: {found.work.student} tokens, estimate {found.peak / MB:.0f} MB, measured "
        f"{measured:.0f} MB, ratio {ratio:.2f} ({found.peak_phase}: {parts})",
        flush=True,
    )
    return ratio


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"Of {', '.join(CASES)}; all.")
    parser.add_argument("--tokenizer", type=Path, required=True, metavar="FOLDER")
    parser.add_argument("--process", action="store_true", help="Measure an all but empty run.")
    parser.add_argument("--heap", action="store_true", help="Measure the heap's growth (Linux).")
    arguments = parser.parse_args()
    if arguments.heap:
        for sequences, sizes in HEAP:
            heap_growth(sequences, sizes)
        return 0
    if unknown := set(arguments.cases) - CASES.keys():
        parser.error(f"no such case: {', '.join(sorted(unknown))}")
    cases = PROCESS if arguments.process else {n: CASES[n] for n in arguments.cases or CASES}
    missed = False
    for name, case in cases.items():
        ratio = compare(name, case, arguments.tokenizer)
        missed |= abs(ratio - 1) > TOLERANCE[case.settings.get("tuning", "lora")]
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
