"""Tokens a second, and the share of the devices' peak that a step's phases use (MFU).

As in torchtitan, only the operations that the model needs count, and none that are repeated to save
memory. Every sequence is counted by itself, with attention over all that comes before each token.
"""

import functools
import math
import re
import weakref
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn
from transformers.pytorch_utils import Conv1D

from egrsd_ds.internals.deepspeed import whole_shape
from egrsd_ds.models.policy import Policy
from egrsd_ds.rollout.colocated import ColocatedSampler
from egrsd_ds.training.measures import PhaseTimer
from egrsd_ds.training.step import Stepper, StepResult

# Dense bfloat16 TFLOP/s from NVIDIA's data sheets. The first name that matches counts.
_PEAKS = {"H100 NVL": 835, "H100 PCIe": 756, "H100": 989, "H200": 989, "A100": 312, "B200": 2250}
_EXPERTS = "num_experts", "num_local_experts", "n_routed_experts"
_KNOWN: "weakref.WeakKeyDictionary[Policy, Operations]" = weakref.WeakKeyDictionary()


@dataclass(frozen=True)
class Operations:
    """Those of a forward pass."""

    layers: float  # for each token
    attention: float  # for each pair of a token and one before it
    head: float  # for each token that is scored

    @classmethod
    def of(cls, policy: Policy) -> "Operations":
        config, layers = policy.config, policy.layers()
        experts = next((n for name in _EXPERTS if (n := _count(config, name))), 1)
        chosen = (_count(config, "num_experts_per_tok") or experts) / experts
        entries = sum(
            _entries(module) * (chosen if "experts" in name.split(".") else 1)
            for layer in layers
            for name, module in layer.named_modules()
            if "lora_" not in name
        )
        vocabulary, width = whole_shape(policy.output.weight)
        keys = _count(config, "head_dim") * _count(config, "num_attention_heads") or width
        return cls(2 * entries, 4 * keys * len(layers), 2 * vocabulary * width)

    def forward(self, sequences: Iterable[tuple[int, int]], *, weights: int = 1) -> float:
        """For lengths, each with its scored tokens. Products with weights count so many times."""
        return sum(
            weights * (self.layers * n + self.head * scored) + self.attention * n * n / 2
            for n, scored in sequences
        )


def throughput(result: StepResult, stepper: Stepper) -> dict[str, float]:
    """`throughput/PHASE` over all ranks, and `mfu/PHASE` for work that their devices did."""
    batch, method, policy = result.batch, stepper.method, stepper.batcher.student
    rollouts, own = batch.summaries, _operations(policy)
    sequences = [(each.prompt + each.response, each.loss_tokens) for each in rollouts]
    work: dict[str, tuple[int, float]] = {}  # tokens and operations
    if method.samples and not stepper.worker.sampling.steps_ahead:  # or it is another step's
        here = isinstance(stepper.worker.sampler, ColocatedSampler)
        work["sample"] = sum(x[1] for x in sequences), own.forward(sequences) if here else 0
    taught = [rollouts[index] for index in result.taught if rollouts[index].teacher_prompt]
    if method.teacher_output and taught:
        views = [(x.teacher, (x.teacher_prompt + x.response, x.taught_tokens)) for x in taught]
        models = [(stepper.teachers[name].policy, view) for name, view in views]
        local = (_operations(x).forward([view]) for x, view in models if isinstance(x, Policy))
        work["teacher"] = sum(view[0] for _, view in views), sum(local)
    # The backward pass has attention twice, the inputs' gradients, and perhaps the weights'.
    trained, passes = [sequences[index] for index in result.trained], 2 + _trains_weights(policy)
    both = own.forward(trained, weights=passes) + 2 * own.forward(trained, weights=0)
    work["backward"] = sum(length for length, _ in trained), both
    peak = batch.world.size * peak_operations(policy.device, policy.dtype)
    seconds = result.seconds
    return {f"throughput/{k}": tokens / seconds[k] for k, (tokens, _) in work.items()} | {
        f"mfu/{k}": done / seconds[k] / peak for k, (_, done) in work.items() if done
    }


@functools.cache
def peak_operations(device: torch.device, dtype: torch.dtype) -> float:
    """In a second: by the data sheet, or else as the fastest of a few large products."""
    if device.type == "cuda" and dtype == torch.bfloat16:
        name = torch.cuda.get_device_name(device)
        if known := next((x for key, x in _PEAKS.items() if re.search(rf"{key}\b", name)), None):
            return known * 1e12
    size = 4096 if device.type == "cuda" else 384
    matrix, timer = torch.ones(size, size, device=device, dtype=dtype), PhaseTimer(device)
    for attempt in range(4):
        with timer(f"product {attempt}"):
            torch.nn.functional.linear(matrix, matrix)
    return 2 * size**3 / min(timer.seconds.values())


def _operations(policy: Policy) -> Operations:
    if (found := _KNOWN.get(policy)) is None:
        found = _KNOWN[policy] = Operations.of(policy)
    return found


def _trains_weights(policy: Policy) -> bool:
    return policy.output.weight.requires_grad


def _count(config: Any, name: str) -> int:
    """0 if the model has no such number, or one for each layer, which `getattr` would refuse."""
    stated = vars(config).get(config.attribute_map.get(name, name))
    return stated if isinstance(stated, int) else 0


def _entries(module: nn.Module) -> int:
    """In its own matrices. A layer knows its size even where they are quantized."""
    if isinstance(module, nn.Linear):
        return module.in_features * module.out_features
    shapes = (whole_shape(weight) for weight in module.parameters(recurse=False))
    return sum(math.prod(x) for x in shapes if len(x) == (2 if isinstance(module, Conv1D) else 3))
