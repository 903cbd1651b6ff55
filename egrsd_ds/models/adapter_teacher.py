"""A teacher that is a LoRA adapter on the student's base, and takes no memory but its own."""

import functools
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import NamedTuple

import torch.nn.functional as F
from peft.tuners.lora import LoraLayer
from torch import Tensor, nn

from egrsd_ds.head.output import Head
from egrsd_ds.models.architecture import skeleton_of
from egrsd_ds.models.lora import STUDENT, LoraAdapter
from egrsd_ds.models.policy import Policy
from egrsd_ds.models.source import ModelSource
from egrsd_ds.models.teacher import OwnTeacher
from egrsd_ds.models.trainable import Trainable, Weights


class _Pair(NamedTuple):
    down: Tensor
    up: Tensor  # with the adapter's scale in it


class AdapterTeacher(OwnTeacher):
    """Its updates are added to the untrained layers' outputs, for as long as it is active.

    So it is no part of the model that DeepSpeed wraps and checkpoints save, and it may have any
    rank and targets, beside an adapter or full weights.
    """

    def __init__(
        self, policy: Policy, trainable: Trainable, weights: Weights, source: ModelSource
    ) -> None:
        super().__init__(policy, trainable)
        skeleton, tensors = (
            skeleton_of(source.config, source.location, source.options),
            weights.tensors(),
        )
        LoraAdapter.from_weights(Policy(skeleton), weights)  # which refuses one that does not fit
        present = dict(policy.model.named_modules())  # without the towers, which text never reaches
        self._pairs: dict[nn.Module, _Pair] = {}
        for name, layer in skeleton.named_modules():
            if isinstance(layer, LoraLayer) and name in present:
                down, up = (tensors[f"base_model.model.{name}.lora_{x}.weight"] for x in "AB")
                pair = down, up.float() * layer.scaling[STUDENT]
                self._pairs[present[name]] = _Pair(
                    *(x.to(policy.device, policy.dtype) for x in pair)
                )

    def output_head(self) -> AbstractContextManager[Head | None]:
        return nullcontext(self.trainable.base_head())

    @contextmanager
    def _running(self) -> Iterator[None]:
        with self.trainable.as_base(), ExitStack() as hooks:
            for layer, pair in self._pairs.items():
                hooks.enter_context(layer.register_forward_hook(functools.partial(_adapted, pair)))
            yield


def _adapted(pair: _Pair, _layer: nn.Module, inputs: tuple[Tensor, ...], output: Tensor) -> Tensor:
    update = F.linear(F.linear(inputs[0].to(pair.down.dtype), pair.down), pair.up)
    return output + update.to(output.dtype)
