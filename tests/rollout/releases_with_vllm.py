"""Samples today's models with real vLLM, and writes how far that is from PEFT on the maker's class.

It is a process of its own because vLLM's multimodal models import torchvision, which transformers
looks for only once.
"""

import json
import sys
from contextlib import ExitStack
from pathlib import Path

import torch

from egrsd_ds import UserError
from egrsd_ds.models.lora import LoraAdapter
from egrsd_ds.rollout.protocol import Request, SamplingParams
from egrsd_ds.rollout.vllm_process import contained
from egrsd_ds.world import join_world
from tests.support import oracle
from tests.support.models import default_adapter
from tests.support.policies import beside_trainer, complete, open_policy
from tests.support.releases import tiny_release


def gaps(folder, name, dtype):
    model = tiny_release(folder / "model", name)
    adapter = default_adapter(folder / "adapter", model, scale=0.1)
    source, policy = open_policy(model, dtype=dtype)
    parts = source, policy, LoraAdapter.from_folder(policy, adapter)
    requests = [Request(tuple(range(20, 20 + length)), 6, length) for length in (3, 40)]
    with ExitStack() as cleanup:
        sampler = beside_trainer("vllm", *parts, cleanup, 64, rollout="vllm", rollout_batch_size=2)
        completions = complete(sampler, requests, SamplingParams())

    @torch.no_grad()
    def gap(plain):
        differences = [
            oracle.picked(oracle.log_distribution(plain, asked.prompt, done.tokens), done.tokens)
            - torch.tensor(done.logprobs)
            for asked, done in zip(requests, completions, strict=True)
        ]
        return float(torch.cat(differences).abs().mean())

    return {
        "student": gap(oracle.plain_model(model, adapter)),
        "base": gap(oracle.plain_model(model)),
    }


def keep_experts_on_the_cpu_kernel():
    """With any adapter, vLLM takes Triton's kernel for experts, which its CPU build lacks."""
    with contained(join_world()):
        from vllm.model_executor.layers.fused_moe.config import FusedMoEConfig
    FusedMoEConfig.is_lora_enabled = property(lambda self: False, lambda self, value: None)


if __name__ == "__main__":
    keep_experts_on_the_cpu_kernel()
    for case in sys.argv[2:]:
        folder = Path(sys.argv[1], case)
        try:
            found = gaps(folder, *case.split("-"))
        except UserError as error:
            found = {"refused": str(error)}
        (folder / "gaps.json").write_text(json.dumps(found))
