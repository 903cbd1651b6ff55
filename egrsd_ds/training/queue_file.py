"""The waiting rollouts in a checkpoint, as named tensors with nothing rounded.

Each step has its tensors under `STEP/`. A sequence NAME is laid end to end over the step's
rollouts, beside its `NAME.lengths`. What episodes add is JSON, as the bytes of `episodes`.
"""

import itertools
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors.torch import load, save
from torch import Tensor

from egrsd_ds.rewards.verdict import Verdict
from egrsd_ds.rollout.protocol import Completion
from egrsd_ds.rollout.trajectory import Trajectory
from egrsd_ds.tools.transcript import Transcript
from egrsd_ds.training.batch import Rollout
from egrsd_ds.training.checkpoints import GENERATION

_WEIGHTS = "adapter/"
_SEQUENCES = {"tokens": torch.int32, "loss_mask": torch.bool, "logprobs": torch.float64}
_NUMBERS = ("prompt_length", "policy_version", "finished")


@dataclass(frozen=True)
class SavedQueue:
    """A `RolloutQueue` between two steps, for any number of ranks."""

    steps: range  # of the last refill, or under --max-lag the versions that `weights` hold
    rollouts: Mapping[tuple[int, int], Rollout]  # by step and index, in order
    weights: Mapping[str, Tensor]  # as published, if some of `steps` are still to be sampled


def queue_bytes(saved: SavedQueue) -> bytes:
    """The content of a checkpoint's file."""
    tensors = {"steps": torch.tensor([saved.steps.start, saved.steps.stop])}
    tensors |= {_WEIGHTS + name: weight for name, weight in saved.weights.items()}
    for step, entries in itertools.groupby(saved.rollouts.items(), key=lambda entry: entry[0][0]):
        found = _to_tensors([rollout for _, rollout in entries])
        tensors |= {f"{step}/{name}": tensor for name, tensor in found.items()}
    return save(tensors)


def read_queue(file: Path) -> SavedQueue:
    """What `queue_bytes` wrote, or a `generation.safetensors` with prompts and completions."""
    tensors = load(file.read_bytes())

    def under(prefix: str) -> dict[str, Tensor]:
        return {k.removeprefix(prefix): x for k, x in tensors.items() if k.startswith(prefix)}

    steps = range(*tensors["steps"].tolist())
    rollouts: dict[tuple[int, int], Rollout] = {}
    for step in (step for step in steps if under(f"{step}/")):
        found = under(f"{step}/")
        older = file.name == GENERATION
        trajectories = _from_completions(found, steps.start - 1) if older else _trajectories(found)
        shown, rescored = (_sequences(found, name) for name in ("teacher_prompt", "rescored"))
        listed = map(Rollout, trajectories, shown, found["reference_cut"].tolist(), rescored)
        if "episodes" in found:
            listed = map(_with_episode, listed, json.loads(found["episodes"].numpy().tobytes()))
        rollouts |= {(step, index): rollout for index, rollout in enumerate(listed)}
    return SavedQueue(steps, rollouts, under(_WEIGHTS))


def _to_tensors(rollouts: Sequence[Rollout]) -> dict[str, Tensor]:
    trajectories = [rollout.trajectory for rollout in rollouts]
    tensors = {name: torch.tensor([getattr(t, name) for t in trajectories]) for name in _NUMBERS}
    tensors["reference_cut"] = torch.tensor([rollout.reference_cut for rollout in rollouts])
    for owners, kinds in (
        (trajectories, _SEQUENCES),
        (rollouts, {"teacher_prompt": torch.int32, "rescored": torch.float64}),
    ):
        for name, dtype in kinds.items():
            parts = [getattr(owner, name) for owner in owners]
            tensors[name] = torch.tensor([*itertools.chain(*parts)], dtype=dtype)
            tensors[f"{name}.lengths"] = torch.tensor([len(part) for part in parts])
    if masks := [each.kept for each in trajectories if each.kept is not None]:
        tensors["kept"] = torch.from_numpy(np.concatenate(masks))
    if any(each.transcript for each in trajectories):
        text = json.dumps(list(map(_episode_of, rollouts)))
        tensors["episodes"] = torch.frombuffer(bytearray(text.encode()), dtype=torch.uint8)
    return tensors


def _episode_of(rollout: Rollout) -> dict[str, Any]:
    """Its verdict too, if the environment that it came from would be needed to grade it again."""
    assert rollout.trajectory.transcript is not None
    verdict = rollout.verdict and vars(rollout.verdict)
    return {"transcript": rollout.trajectory.transcript.to_json(), "verdict": verdict}


def _with_episode(rollout: Rollout, stored: Mapping[str, Any]) -> Rollout:
    trajectory = replace(rollout.trajectory, transcript=Transcript.from_json(stored["transcript"]))
    verdict = stored["verdict"] and Verdict(**stored["verdict"])
    return replace(rollout, trajectory=trajectory, verdict=verdict)


def _trajectories(tensors: Mapping[str, Tensor]) -> list[Trajectory]:
    tokens, loss_masks, logprobs = (_sequences(tensors, name) for name in _SEQUENCES)
    numbers = (tensors[name].tolist() for name in _NUMBERS)
    kept = _kept(tensors, list(map(sum, loss_masks)))
    return list(map(Trajectory, tokens, loss_masks, logprobs, *numbers, kept))


def _from_completions(tensors: Mapping[str, Tensor], version: int) -> list[Trajectory]:
    prompts, tokens, logprobs, forced = (
        _sequences(tensors, name) for name in ("prompt", "tokens", "logprobs", "forced")
    )
    finished, kept = tensors["finished"].tolist(), _kept(tensors, list(map(len, tokens)))
    replies = map(Completion, tokens, logprobs, finished, kept, itertools.repeat(version))
    return [
        Trajectory.from_prompt(prompt).with_completion(reply).with_context(answer)
        for prompt, reply, answer in zip(prompts, replies, forced, strict=True)
    ]


def _sequences(tensors: Mapping[str, Tensor], name: str) -> list[tuple[Any, ...]]:
    parts = tensors[name].split(tensors[f"{name}.lengths"].tolist())
    return [tuple(part.tolist()) for part in parts]


def _kept(tensors: Mapping[str, Tensor], counts: list[int]) -> list[Any]:
    if "kept" not in tensors:
        return [None] * len(counts)
    return [part.numpy() for part in tensors["kept"].split(counts)]
