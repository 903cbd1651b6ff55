"""The least time in which a model's matrices can be multiplied, with nothing else done.

The adapter's products and those of attention are left out, so they count against the other side.
"""

import itertools
import statistics
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from benchmarks.workload import clock
from egrsd_ds.head import onednn
from egrsd_ds.models.policy import Policy
from egrsd_ds.training.batch import Summary

_FULL_SPEED = {"cpu": 512, "cuda": 8192}  # rows, beyond which a product's time is in proportion


def body_matrices(policy: Policy) -> list[Tensor]:
    return [
        module.weight
        for layer in policy.layers()
        for name, module in layer.named_modules()
        if type(module) is torch.nn.Linear and "lora_" not in name
    ]


@torch.no_grad()
def product_seconds(weights: Sequence[Tensor], rows: int, repeats: int) -> dict[str, float]:
    """For so many rows times each matrix, in each of the ways that torch has."""
    widths = {weight.shape[1] for weight in weights}
    inputs = {width: weights[0].new_ones(rows, width) for width in widths}
    ways = {"linear": (F.linear, weights), "transposed": (lambda x, w: w @ x.T, weights)}
    if all(map(onednn.suits, weights)):
        ways["oneDNN"] = onednn.linear, [onednn.packed(weight, rows) for weight in weights]
    seconds: dict[str, list[float]] = {name: [] for name in ways}
    for _ in range(repeats):
        for name, (multiply, matrices) in ways.items():
            start = clock()
            for weight in matrices:
                multiply(inputs[weight.shape[1]], weight)
            seconds[name].append(clock() - start)
    return {name: statistics.median(own) for name, own in seconds.items()}


def step_seconds(policy: Policy, steps: Sequence[Sequence[Summary]]) -> list[float]:
    """For each step's rollouts: the prompts' pass, decoding, the teacher and the student.

    Each product of a backward pass counts as one of the forward pass.
    """
    body, head, many = body_matrices(policy), policy.output.weight, _FULL_SPEED[policy.device.type]

    def fastest(weights: Sequence[Tensor], rows: int, repeats: int) -> float:
        return min(product_seconds(weights, rows, repeats).values())

    layers, scoring = (fastest(weights, many, 1) / many for weights in (body, [head]))
    student, decoding, found = 2 + head.requires_grad, dict[int, float](), []
    for rollouts in steps:
        prompts, replies = sum(x.prompt for x in rollouts), sum(x.response for x in rollouts)
        teacher = sum(x.teacher_prompt for x in rollouts) + replies
        seconds = layers * (prompts + teacher + student * (prompts + replies))
        seconds += scoring * (1 + student) * replies
        ends = itertools.pairwise([0, *sorted(x.response for x in rollouts)])
        for ended, (start, end) in enumerate(ends):
            if end > start and (rows := len(rollouts) - ended) not in decoding:
                decoding[rows] = fastest([*body, head], rows, 5)
            seconds += (end - start) * decoding.get(len(rollouts) - ended, 0)
        found.append(seconds)
    return found
