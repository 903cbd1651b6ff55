"""Leaner stand-ins for a model's linear layers while it samples. Its weights are never written.

Where a scratch copy of the weights is affordable, layers that read one input, such as q, k and v,
become one product, and in fp32 the adapter is folded in. In bf16 that sum would round a young
adapter away, so it stays a product of its own.
"""

import functools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any
from unittest.mock import patch

import torch
import torch.nn.functional as F
from peft.tuners import lora
from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

from egrsd_ds.head.output import Head
from egrsd_ds.internals import torch as torch_internals
from egrsd_ds.models.lora import STUDENT
from egrsd_ds.models.output_layer import UseHead
from egrsd_ds.models.packing import FILLER, pack
from egrsd_ds.models.policy import Policy
from egrsd_ds.rollout.products import Product, gains_from_packing, product

_SMALL_COPY = 1 << 28  # bytes
_STEPS_TO_REPAY = 128  # a copy takes as long as ten steps, and saves a tenth of each or more


@dataclass(frozen=True)
class Scratch:
    """What one call of the sampler can afford."""

    rows: int
    steps: int  # at most
    spare: float  # bytes that its cache leaves free

    def affords(self, size: float) -> bool:
        return size <= self.spare / 2 and (size <= _SMALL_COPY or self.steps >= _STEPS_TO_REPAY)


def decoding_head(scratch: Scratch | None) -> UseHead[Tensor]:
    """`Head.logits` for one call. With no `scratch`, the matrix is whole only while it runs."""
    multiply = None

    def logits(head: Head, hidden: Tensor) -> Tensor:
        nonlocal multiply
        if scratch is None:
            multiply = product(head.weight, head.bias, len(hidden), copy=False)
        elif multiply is None:
            copy = scratch.affords(head.weight.nbytes)
            multiply = product(head.weight, head.bias, scratch.rows, copy=copy)
        return head.capped(multiply(hidden).contiguous())

    return logits


@torch.no_grad()
def sibling_layers(policy: Policy) -> list[list[nn.Module]]:
    """The plain linear layers of the body, grouped by the tensor that they read in one pass."""
    layers = dict.fromkeys(found for block in policy.layers() for found in _plain_layers(block))
    inputs: dict[nn.Module, Tensor] = {}

    def note(layer: nn.Module, given: tuple[Tensor, ...]) -> None:
        if given:
            inputs.setdefault(layer, given[0])

    with ExitStack() as hooks:
        for layer in layers:
            hooks.enter_context(layer.register_forward_pre_hook(note))
        policy.run(pack([FILLER], policy.device), lambda head, hidden: None)
    groups = defaultdict(list)
    for layer in layers:
        groups[id(inputs.get(layer, layer))].append(layer)
    return list(groups.values())


@contextmanager
def lean_layers(
    siblings: Sequence[Sequence[nn.Module]], scratch: Scratch, *, adapted: bool
) -> Iterator[int]:
    """Put the stand-ins in place, and yield the bytes that they copied. Weights must be whole."""
    groups = [[_Layer.of(module, adapted) for module in group] for group in siblings]
    gaining = [group for group in groups if _gains_from_copy(group, scratch.rows)]
    size = sum(layer.weight.nbytes for group in gaining for layer in group)
    copied = {id(group) for group in gaining} if scratch.affords(size) else set()
    with ExitStack() as stack:
        for group in groups:
            copy = id(group) in copied
            for members in [group] if copy else ([layer] for layer in group):
                fused = _Fused(members, _joint_product(members, scratch.rows, copy))
                for at, layer in enumerate(members):
                    stand_in = functools.partial(fused.part, at)
                    stack.enter_context(patch.object(layer.module, "forward", stand_in))
        yield size if copied else 0


def _plain_layers(module: nn.Module) -> Iterator[nn.Module]:
    """A subclass, or a variant of LoRA, may compute something else, and is left as it is."""
    if isinstance(module, lora.LoraLayer):
        plain = type(module) is lora.Linear and not module.lora_variant
        if plain and type(module.base_layer) in (nn.Linear, Conv1D):
            yield from () if module.lora_B[STUDENT].bias is not None else [module]
    elif type(module) in (nn.Linear, Conv1D):
        yield module
    else:
        for child in module.children():
            yield from _plain_layers(child)


@dataclass(frozen=True)
class _Layer:
    """x ↦ x (weight + up · down)ᵀ + bias. With no adapter, their rank is 0."""

    module: nn.Module
    weight: Tensor  # [out, in]
    bias: Tensor | None
    down: Tensor  # [rank, in]
    up: Tensor  # [out, rank], scaled

    @classmethod
    def of(cls, module: Any, adapted: bool) -> "_Layer":
        base = getattr(module, "base_layer", module)
        weight = base.weight.T if isinstance(base, Conv1D) else base.weight
        down, up = weight[:0], weight[:, :0]
        if adapted and base is not module:
            down = module.lora_A[STUDENT].weight.to(weight.dtype)
            up = (module.lora_B[STUDENT].weight * module.scaling[STUDENT]).to(weight.dtype)
        return cls(module, weight, base.bias, down, up)

    @property
    def folds(self) -> bool:
        return self.weight.dtype == torch.float32


def _gains_from_copy(group: Sequence[_Layer], rows: int) -> bool:
    first = group[0]
    folds = first.folds and len(first.down) > 0
    return len(group) > 1 or folds or gains_from_packing(first.weight, rows)


def _joint_product(layers: Sequence[_Layer], rows: int, copy: bool) -> Product:
    """The outputs of all `layers` side by side. Without `copy`, there is only one."""
    weight, bias = layers[0].weight, layers[0].bias
    if copy:
        weight = torch.cat([layer.weight for layer in layers])
        if any(layer.bias is not None for layer in layers):
            biases = ((layer.bias, weight.new_zeros(len(layer.weight))) for layer in layers)
            bias = torch.cat([zeros if own is None else own for own, zeros in biases])
    if copy and layers[0].folds:
        parts = weight.split([len(layer.weight) for layer in layers])
        for part, layer in zip(parts, layers, strict=True):
            part.addmm_(layer.up, layer.down)
        return product(weight, bias, rows, copy=True)
    base = product(weight, bias, rows, copy=False)
    if not any(len(layer.down) for layer in layers):
        return base
    down, up = layers[0].down, layers[0].up
    if len(layers) > 1:
        down = torch.cat([layer.down for layer in layers])
        up = torch.block_diag(*(layer.up for layer in layers))

    def adapted(x: Tensor) -> Tensor:
        flat = x.reshape(-1, x.shape[-1])
        return torch.addmm(base(flat), F.linear(flat, down), up.T).unflatten(0, x.shape[:-1])

    return adapted


class _Fused:
    """Runs the joint product for the first of its layers that is called, and keeps the rest."""

    def __init__(self, layers: Sequence[_Layer], multiply: Product) -> None:
        self._widths, self._multiply = [len(layer.weight) for layer in layers], multiply
        self._waiting: dict[int, tuple[Tensor, int, Tensor]] = {}  # input, its version, output

    def part(self, at: int, x: Tensor) -> Tensor:
        version = 0 if x.is_inference() else torch_internals.version(x)
        held = self._waiting.get(at)
        if held is None or held[0] is not x or held[1] != version:
            outputs = self._multiply(x).split(self._widths, dim=-1)
            self._waiting = {place: (x, version, y) for place, y in enumerate(outputs)}
        return self._waiting.pop(at)[2].contiguous()
