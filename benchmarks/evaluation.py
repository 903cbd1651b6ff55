"""avg@4 on 16 problems of GSM8K, with replies of up to 192 tokens that end at their own lengths.

python -m benchmarks.evaluation MODEL FOLDER ours|generate [--rows N]

Each side loads the model and samples, after a tiny run that does the imports. Ours also grades,
writes its results and logs to MLflow. `generate` gets the prompts sorted, so that it pads least.
"""

import argparse
import json
import os
import statistics
from pathlib import Path

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from benchmarks.workload import INSTRUCTION, clock, gsm8k, peak_mb, report
from egrsd_ds import evaluate
from tests.support.runs import lines

PROBLEMS, SAMPLES, TOKENS = 16, 4, 192


def ours(args: argparse.Namespace, problems: int, tokens: int) -> list[int]:
    """Each reply's length."""
    os.environ["MLFLOW_TRACKING_URI"] = f"sqlite:///{args.folder.parent / 'mlflow.db'}"
    data, results = args.folder / "gsm8k.jsonl", args.folder / f"results-{problems}"
    data.write_text("\n".join(map(json.dumps, gsm8k(problems))))
    given = {"model": args.model, "dtype": "float32", "rollout": "hybrid", "output_dir": results}
    evaluate(benchmark=data, samples=SAMPLES, max_new_tokens=tokens, **given)
    return [sample["length"] for sample in lines(results / "samples.jsonl")]


def generate(args: argparse.Namespace, problems: int, tokens: int) -> list[int]:
    """Each reply's length."""
    device = "cuda" if torch.cuda.is_available() else "cpu"
    model = AutoModelForCausalLM.from_pretrained(args.model, dtype=torch.float32, device_map=device)
    tokenizer = AutoTokenizer.from_pretrained(args.model, padding_side="left")
    texts = sorted((row["problem"] + INSTRUCTION for row in gsm8k(problems)), key=len)
    chats = [[{"role": "user", "content": text}] for text in texts for _ in range(SAMPLES)]
    how = {"do_sample": True, "temperature": 1.0, "top_p": 0.95, "top_k": 0}
    lengths = []
    for start in range(0, len(chats), args.rows):
        batch = tokenizer.apply_chat_template(
            chats[start : start + args.rows],
            add_generation_prompt=True,
            padding=True,
            return_tensors="pt",
        ).to(device)
        ids = model.generate(**batch, **how, max_new_tokens=tokens)
        ended = (ids[:, batch["input_ids"].shape[1] :] == tokenizer.eos_token_id).cumsum(1) > 0
        lengths += ((~ended).sum(1) + ended[:, -1]).tolist()
    return lengths


def main() -> None:
    sides = {side.__name__: side for side in (ours, generate)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model")
    parser.add_argument("folder", type=Path)
    parser.add_argument("side", choices=sides)
    parser.add_argument("--rows", type=int, default=32, help="in a batch of `generate`")
    args = parser.parse_args()

    sides[args.side](args, 1, 2)
    start = clock()
    lengths = sides[args.side](args, PROBLEMS, TOKENS)
    notes = [f"{statistics.fmean(lengths):.0f} tokens a row"]
    report(seconds=[clock() - start], peak_mb=peak_mb(), notes=notes)


if __name__ == "__main__":
    main()
