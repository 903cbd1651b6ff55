"""Writes the recipe's model: a tiny one that has learnt what a code looks like, in seconds.

It stands in for a real model, so that the example needs no download and no GPU.
"""

import json
import random
from pathlib import Path

import torch
from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer

from egrsd_ds import resolve_training
from egrsd_ds.demo import MODEL_FOLDER

HERE = Path(__file__).parent
SIZES = {"hidden_size": 64, "intermediate_size": 128, "num_hidden_layers": 2}
HEADS = {"num_attention_heads": 2, "num_key_value_heads": 2, "head_dim": 32}


def write(steps: int = 400) -> None:
    settings = resolve_training(str(HERE / "recipe.yaml"))
    tokenizer = AutoTokenizer.from_pretrained(MODEL_FOLDER)  # one token for each byte
    ids = {"vocab_size": len(tokenizer), "eos_token_id": tokenizer.eos_token_id}
    torch.manual_seed(0)
    model = AutoModelForCausalLM.from_config(AutoConfig.for_model("qwen3", **ids, **SIZES, **HEADS))
    optimizer = torch.optim.AdamW(model.parameters(), lr=3e-3)
    rows = [json.loads(line) for line in (HERE / "train.jsonl").read_text().splitlines()]
    for row in random.Random(0).choices(rows, k=steps):
        question = settings.prompts.student_template.replace("{problem}", row["problem"])
        chat = [
            {"role": "system", "content": settings.prompts.system_prompt},
            {"role": "user", "content": question},
        ]
        prompt = tokenizer.apply_chat_template(
            chat, add_generation_prompt=True, enable_thinking=False
        )["input_ids"]
        code = tokenizer.encode(row["hint"].splitlines()[-1] + tokenizer.eos_token)
        labels = torch.tensor([[-100] * len(prompt) + code])
        model(torch.tensor([prompt + code]), labels=labels).loss.backward()
        optimizer.step()
        optimizer.zero_grad()
    model.save_pretrained(settings.model.model)
    tokenizer.save_pretrained(settings.model.model)


if __name__ == "__main__":
    write()
