"""Measures how far distilgpt2 is from gpt2 before and after `opd`, with transformers and PEFT.

python examples/reading/divergence.py ADAPTER
"""

import json
import sys
from pathlib import Path
from typing import Any

import torch
from peft import PeftModel
from torch import Tensor
from transformers import AutoModelForCausalLM, AutoTokenizer

STUDENT, TEACHER = "distilbert/distilgpt2", "openai-community/gpt2"
TOKENS, BATCH = 12, 25


def continued(model: Any, prompts: Tensor) -> Tensor:
    """Each prompt and `TOKENS` more, drawn from the model's whole distribution."""
    return model.generate(
        prompts,
        attention_mask=torch.ones_like(prompts),
        do_sample=True,
        top_k=0,
        max_new_tokens=TOKENS,
        eos_token_id=None,
    )


def reverse_kl(student: Any, teacher: Any, texts: Tensor) -> Tensor:
    """KL(student ‖ teacher) of each text, as a mean over its new tokens."""
    ours, theirs = (
        model(texts[:, :-1], logits_to_keep=TOKENS).logits.log_softmax(-1)
        for model in (student, teacher)
    )
    return (ours.exp() * (ours - theirs)).sum(-1).mean(-1)


@torch.no_grad()
def measure(adapter: str | Path, problems: list[str]) -> dict[str, Tensor]:
    """By whose continuations are scored: [before and after, problems], in nats a token."""
    tokenizer = AutoTokenizer.from_pretrained(STUDENT)
    student = PeftModel.from_pretrained(AutoModelForCausalLM.from_pretrained(STUDENT), adapter)
    teacher = AutoModelForCausalLM.from_pretrained(TEACHER)
    prompts = tokenizer([f"{problem} Answer:" for problem in problems])["input_ids"]
    torch.manual_seed(0)
    own, fixed = [], []
    for length in sorted(set(map(len, prompts))):  # equal lengths need no padding
        for batch in torch.tensor([ids for ids in prompts if len(ids) == length]).split(BATCH):
            with student.disable_adapter():
                texts = continued(student, batch)
                before = reverse_kl(student, teacher, texts)
            own.append(
                torch.stack([before, reverse_kl(student, teacher, continued(student, batch))])
            )
            # A student could also get closer by steering to easy text, which this rules out.
            fixed.append(torch.stack([before, reverse_kl(student, teacher, texts)]))
    return {"its own text": torch.cat(own, 1), "the untrained model's text": torch.cat(fixed, 1)}


if __name__ == "__main__":
    rows = Path("runs/reading-data/test.jsonl").read_text().splitlines()[:60]
    measured = measure(sys.argv[1], [json.loads(row)["problem"] for row in rows])
    for text, (before, after) in measured.items():
        change = after - before
        margin = 1.96 * change.std() / len(change) ** 0.5
        print(
            f"On {text}: {before.mean():.3f} to {after.mean():.3f} nats a token, "
            f"a change of {change.mean():+.3f} ± {margin:.3f}"
        )
