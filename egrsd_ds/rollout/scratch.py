"""Scratch copies of weights that make decoding faster. The model's own are never written."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
import torch.nn.functional as F
from torch import Tensor

from egrsd_ds.head.output import Head
from egrsd_ds.models.lora import STUDENT, Adapters
from egrsd_ds.models.output_layer import UseHead

SCRATCH_LIMIT = 1 << 28  # bytes; a larger copy costs more memory than its speed is worth
_ONEDNN_FROM = 1 << 16  # entries of a matrix; below this the call costs more than it saves


def _linear(weight: Tensor, bias: Tensor | None, rows: int, *, copy: bool) -> Callable[..., Tensor]:
    """x ↦ x Wᵀ + b, for about `rows` rows at a time.

    With so few rows, the CPU's default product takes up to four times as long as reading the
    matrix. oneDNN halves that, and halves it again from a copy in its own layout.
    """
    suits = weight.is_cpu and weight.dtype == torch.float32 and weight.numel() >= _ONEDNN_FROM
    if not (suits and torch.backends.mkldnn.is_available() and _has_onednn_operators()):
        return functools.partial(F.linear, weight=weight, bias=bias)
    if copy:
        weight = torch.ops.mkldnn._reorder_linear_weight(weight.contiguous(), rows)
    return lambda x: torch.ops.mkldnn._linear_pointwise(x, weight, bias, "none", [], "")


def _has_onednn_operators() -> bool:
    """They are torch.compile's own, and a later torch may rename them."""
    return all(
        hasattr(torch.ops.mkldnn, f"_{n}") for n in ("reorder_linear_weight", "linear_pointwise")
    )


def decoding_head(rows: int, *, sharded: bool) -> UseHead[Tensor]:
    """`Head.logits` for one call of the sampler. A sharded matrix is whole only while it runs."""
    product = None

    def logits(head: Head, hidden: Tensor) -> Tensor:
        nonlocal product
        if product is None or sharded:
            copy = not sharded and head.weight.nbytes <= SCRATCH_LIMIT
            product = _linear(head.weight, head.bias, rows, copy=copy)
        return head.capped(product(hidden))

    return logits


@contextmanager
def folded(adapters: Adapters, rows: int) -> Iterator[None]:
    """Run W + BA in each adapted layer: one product in place of three. The weights must be whole.

    In bf16 the sum would round a small adapter away, so there the layers run as in training.
    """
    layers = adapters.layers
    size = sum(4 * layer.in_features * layer.out_features for layer in layers)
    if layers[0].get_base_layer().weight.dtype != torch.float32 or size > SCRATCH_LIMIT:
        layers = []
    try:
        for layer in layers:
            base = layer.get_base_layer()
            weight = base.weight + layer.get_delta_weight(STUDENT)
            weight = weight.T if layer.fan_in_fan_out else weight
            layer.forward = _linear(weight, base.bias, rows, copy=True)
        yield
    finally:
        for layer in layers:
            vars(layer).pop("forward", None)
