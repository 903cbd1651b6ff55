"""Deals a step's rollouts to the ranks, and cuts a rank's share into micro-batches."""

import itertools
from collections.abc import Sequence
from typing import Any

from egrsd_ds.config.training import LayoutSettings
from egrsd_ds.data.order import balance
from egrsd_ds.models.activations import layer_bytes
from egrsd_ds.training.rollouts import Rollout

MICRO_BATCH_TOKENS = {"cpu": 2048, "cuda": 16384}
_FEWEST_CPU_TOKENS = 256  # with fewer, the products slow down
_CPU_ACTIVATIONS = 768 << 20  # bytes
_STUDENT_COST = 4  # its pass with backward, over a teacher's forward pass


def token_budget(layout: LayoutSettings, device: str, config: Any, group_size: int) -> int:
    """A CPU gains nothing from a large pass, unless its sequences share a prompt."""
    if layout.micro_batch_tokens or device != "cpu" or group_size > 1:
        return layout.micro_batch_tokens or MICRO_BATCH_TOKENS[device]
    per_token = layer_bytes(config, 4) * (getattr(config, "num_hidden_layers", None) or 1)
    return min(max(_CPU_ACTIVATIONS // per_token, _FEWEST_CPU_TOKENS), MICRO_BATCH_TOKENS[device])


def deal(rollouts: Sequence[Rollout], ranks: int, *, sharing: bool) -> list[list[int]]:
    """Indices for each rank. With `sharing`, a group stays on one rank where that is quicker."""
    prompts = [_STUDENT_COST * len(r.prompt) + len(r.teacher_prompt) for r in rollouts]
    costs = [
        p + (_STUDENT_COST + 1) * len(r.tokens) for p, r in zip(prompts, rollouts, strict=True)
    ]
    scattered = balance(costs, ranks)
    if not sharing or len({r.prompt for r in rollouts}) == len(rollouts):
        return scattered

    def load(share: Sequence[int]) -> int:
        once = {rollouts[index].prompt: prompts[index] for index in share}
        return sum(costs[index] - prompts[index] for index in share) + sum(once.values())

    runs: list[list[int]] = [[] for _ in range(ranks)]
    total = sum(costs)
    for index, end in enumerate(itertools.accumulate(costs)):
        runs[(2 * end - costs[index]) * ranks // (2 * total)].append(index)
    return min(runs, scattered, key=lambda shares: max(map(load, shares)))
