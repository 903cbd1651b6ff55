"""Rollouts as a few named tensors, for a checkpoint, and back with nothing rounded."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from egrsd_ds.rollout.protocol import Completion
from egrsd_ds.training.rollouts import Rollout


def to_tensors(rollouts: Sequence[Rollout]) -> dict[str, Tensor]:
    """Each sequence NAME is laid end to end over the rollouts, beside its `NAME.lengths`."""
    completions = [rollout.completion for rollout in rollouts]
    tensors = {
        "finished": torch.tensor([completion.finished for completion in completions]),
        "reference_cut": torch.tensor([rollout.reference_cut for rollout in rollouts]),
    }
    for owners, names, dtype in (
        (rollouts, ("prompt", "teacher_prompt"), torch.int32),
        (rollouts, ("rescored",), torch.float64),
        (completions, ("tokens", "forced"), torch.int32),
        (completions, ("logprobs",), torch.float64),
    ):
        for name in names:
            parts = [getattr(owner, name) for owner in owners]
            tensors[name] = torch.tensor([*itertools.chain(*parts)], dtype=dtype)
            tensors[f"{name}.lengths"] = torch.tensor([len(part) for part in parts])
    if masks := [completion.kept for completion in completions if completion.kept is not None]:
        tensors["kept"] = torch.from_numpy(np.concatenate(masks))
    return tensors


def from_tensors(tensors: Mapping[str, Tensor]) -> list[Rollout]:
    def sequences(name: str) -> list[tuple[Any, ...]]:
        parts = tensors[name].split(tensors[f"{name}.lengths"].tolist())
        return [tuple(part.tolist()) for part in parts]

    counts = tensors["tokens.lengths"].tolist()
    masks: list[Any] = [None] * len(counts)
    if "kept" in tensors:
        masks = [part.numpy() for part in tensors["kept"].split(counts)]
    completions = map(
        Completion,
        sequences("tokens"),
        sequences("logprobs"),
        tensors["finished"].tolist(),
        masks,
        sequences("forced"),
    )
    prompts, shown, rescored = map(sequences, ("prompt", "teacher_prompt", "rescored"))
    cut = tensors["reference_cut"].tolist()
    return list(map(Rollout, prompts, completions, shown, cut, rescored))
