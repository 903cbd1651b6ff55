"""Sampling 16 prompts of mixed length to completions of mixed length, with a rank-64 adapter.

python -m benchmarks.sampling MODEL ours|transformers|deepspeed [--top-k K] [--repeats N]

A random model never ends by itself, so each row is given a length from 16 to 128, and only those
tokens count. `deepspeed` is its own `HybridEngineRollout` with continuous batching.
"""

import argparse
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import torch
from peft import LoraConfig, get_peft_model
from transformers import AutoModelForCausalLM, AutoTokenizer

from benchmarks.workload import clock, math500, peak_mb, report
from egrsd_ds.config.model import LoraSettings, ModelSettings
from egrsd_ds.models.loading import load_policy
from egrsd_ds.models.lora import LoraAdapter, new_lora_config
from egrsd_ds.models.source import open_source
from egrsd_ds.rollout.hybrid import HybridSampler
from egrsd_ds.rollout.protocol import Request, SamplingParams
from egrsd_ds.world import join_world

LENGTHS = [16 + 7 * row % 16 * 112 // 15 for row in range(16)]
Prompts = list[list[int]]


def ours(model: str, prompts: Prompts, how: SamplingParams) -> Callable[[], Any]:
    world, settings = join_world(), ModelSettings(model=model, dtype="float32")
    policy = load_policy(open_source(settings), settings, world.device)
    adapters = LoraAdapter(policy, new_lora_config(policy, LoraSettings()))
    sampler = HybridSampler(policy, adapters, world, end_tokens=(), max_rows=len(prompts))
    requests = [Request(tuple(p), LENGTHS[row], row, how) for row, p in enumerate(prompts)]
    return lambda: [future.result() for future in sampler.submit(requests)]


def _peer(model: str, prompts: Prompts) -> tuple[Any, Any, Any]:
    device = join_world().device
    lora = LoraConfig(task_type="CAUSAL_LM", r=64, lora_alpha=128, target_modules="all-linear")
    network = get_peft_model(AutoModelForCausalLM.from_pretrained(model, dtype=torch.float32), lora)
    tokenizer = AutoTokenizer.from_pretrained(model, padding_side="left")
    batch = tokenizer.pad({"input_ids": prompts}, return_tensors="pt").to(device)
    return network.to(device).eval(), tokenizer, batch


def _settings(how: SamplingParams) -> dict[str, Any]:
    return {"temperature": how.temperature, "top_p": how.top_p, "top_k": how.top_k}


def transformers(model: str, prompts: Prompts, how: SamplingParams) -> Callable[[], Any]:
    network, _, batch = _peer(model, prompts)
    ends = batch.input_ids.shape[1] + torch.tensor(LENGTHS, device=batch.input_ids.device)
    options = {"do_sample": True, "max_new_tokens": max(LENGTHS), **_settings(how)}
    criteria = [lambda ids, scores, **_: ids.shape[1] >= ends]
    return lambda: network.generate(**batch, **options, stopping_criteria=criteria)


def deepspeed(model: str, prompts: Prompts, how: SamplingParams) -> Callable[[], Any]:
    from deepspeed.runtime.rollout import HybridEngineRollout, RolloutRequest, SamplingConfig

    network, tokenizer, batch = _peer(model, prompts)
    rollout = HybridEngineRollout(SimpleNamespace(module=network), tokenizer)
    request = RolloutRequest(batch.input_ids, batch.attention_mask)
    # It takes one length for all rows, so it gets their mean: the same number of tokens.
    length = sum(LENGTHS) // len(LENGTHS)
    config = SamplingConfig(length, **_settings(how), continuous_batch_size=len(prompts))
    return lambda: rollout.generate(request, config)


def main() -> None:
    sides = {side.__name__: side for side in (ours, transformers, deepspeed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model")
    parser.add_argument("side", choices=sides)
    parser.add_argument("--top-k", type=int, default=20)
    parser.add_argument("--repeats", type=int, default=2)
    args = parser.parse_args()

    tokenizer = AutoTokenizer.from_pretrained(args.model)
    prompts = [tokenizer.encode(row["problem"]) for row in math500(len(LENGTHS))]
    how = SamplingParams(1.1 if args.top_k else 1.0, 0.95, args.top_k)
    run, seconds = sides[args.side](args.model, prompts, how), []
    for _ in range(1 + args.repeats):
        start = clock()
        run()
        seconds.append(clock() - start)
    report(seconds=seconds[1:], peak_mb=peak_mb())


if __name__ == "__main__":
    main()
