"""Whole steps of TRL's SDFT and GRPO trainers on the work of `benchmarks.step`.

python -m benchmarks.trl_step MODEL FOLDER sampled_token|topk_logits|full_logits|grpo [--steps N]
"""

import argparse
import statistics
from typing import Any

import torch
from datasets import Dataset
from peft import LoraConfig
from transformers import TrainerCallback
from trl import GRPOConfig, GRPOTrainer
from trl.experimental.sdft import SDFTConfig, SDFTTrainer

from benchmarks.workload import INSTRUCTION, PROBLEMS, clock, peak_mb, report


class Clock(TrainerCallback):
    def __init__(self) -> None:
        self.seconds: list[float] = []
        self.lengths: list[float] = []  # each step's mean

    def on_step_begin(self, *_: Any, **__: Any) -> None:
        self.start = clock()

    def on_step_end(self, *_: Any, **__: Any) -> None:
        self.seconds.append(clock() - self.start)

    def on_log(self, *_: Any, logs: dict[str, float], **__: Any) -> None:
        self.lengths += [logs[name] for name in logs.keys() & {"completions/mean_length"}]


def boxes(completions: list[Any], **_: Any) -> list[float]:
    """A reward that costs nothing, so that grading does not count against TRL."""
    return [float("boxed" in turns[0]["content"]) for turns in completions]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("model", "folder", "mode"):
        parser.add_argument(name)
    parser.add_argument("--steps", type=int, default=2)
    parser.add_argument("--rows", type=int, default=8)
    parser.add_argument("--new-tokens", type=int, default=128)
    parser.add_argument("--lora-rank", type=int, default=64, help="0 trains full weights")
    parser.add_argument("--checkpointing", action="store_true", help="leaner, and slower")
    parser.add_argument("--problems", choices=PROBLEMS, default="math500")
    parser.add_argument("--dtype", default="float32")
    parser.add_argument("--cache", default="static", help="of `generate`; this is the faster")
    args = parser.parse_args()

    common = {
        "output_dir": args.folder,
        "max_steps": args.steps,
        "per_device_train_batch_size": args.rows,
        "max_completion_length": args.new_tokens,
        "temperature": 1.1,
        "top_p": 0.95,
        "top_k": 20,
        "learning_rate": 5e-6,
        "gradient_checkpointing": args.checkpointing,
        "bf16": False,
        "model_init_kwargs": {"dtype": getattr(torch, args.dtype)},
        "cache_implementation": args.cache,
        "logging_steps": 1,
        "use_cpu": not torch.cuda.is_available(),
        "report_to": "none",
        "save_strategy": "no",
    }
    rows = [
        {
            "prompt": [{"role": "user", "content": row["problem"] + INSTRUCTION}],
            "privileged_context": row["solution"],
        }
        for row in PROBLEMS[args.problems](args.rows // 2 if args.mode == "grpo" else args.rows)
    ]
    timer = Clock()
    parts = {
        "model": args.model,
        "train_dataset": Dataset.from_list(rows),
        "callbacks": [timer],
    }
    if rank := args.lora_rank:
        parts["peft_config"] = LoraConfig(r=rank, lora_alpha=128, target_modules="all-linear")
    if args.mode == "grpo":  # its smallest group, so half as many prompts
        GRPOTrainer(
            args=GRPOConfig(num_generations=2, **common), reward_funcs=boxes, **parts
        ).train()
    else:
        config = SDFTConfig(
            num_generations=1,
            max_prompt_length=None,
            distillation_mode=args.mode,
            distillation_alpha=1.0,
            distillation_topk=100 if args.mode == "topk_logits" else None,
            **common,
        )
        SDFTTrainer(args=config, **parts).train()
    notes = [f"{statistics.fmean(timer.lengths[1:] or timer.lengths):.0f} tokens a row"]
    report(seconds=timer.seconds[1:] or timer.seconds, peak_mb=peak_mb(), notes=notes)


if __name__ == "__main__":
    main()
