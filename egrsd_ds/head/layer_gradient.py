"""The gradient of a trainable output matrix and of its bias.

It is a sum over tokens, each weighed by what the backward pass brings, so the forward pass cannot
work it out. The backward pass walks the tiles again, a span of the vocabulary at a time. A span's
sum over all tokens is finished in fp32 before it is rounded into the gradient.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from egrsd_ds.head import tiles
from egrsd_ds.head.projection import Projection


@dataclass(frozen=True)
class Derivative:
    """d values[i] / d (hidden[i] @ weight[v] + bias[v]) = scale[i] * at(i, v)."""

    head: Projection
    hidden: Tensor  # [N, D]
    at: Callable[[slice, slice], Tensor]  # [R, C] for rows and columns, which may be overwritten
    scale: Tensor | float  # [N]
    row_width: int = 0  # the numbers that `at` holds for each row, beside its tiles
    other_size: int = 0  # the hidden size of a teacher that `at` also projects


def layer_trains(weight: Tensor, bias: Tensor | None) -> bool:
    return torch.is_grad_enabled() and any(
        x is not None and x.requires_grad for x in (weight, bias)
    )


def with_layer_gradient(
    values: Tensor,
    derive: Callable[..., Derivative],
    weight: Tensor,
    bias: Tensor | None,
    *saved: Tensor | None,
    memory_mb: float | None,
) -> Tensor:
    """`values` [N], tied to `weight` and `bias` by `derive(weight, bias, *saved)`.

    `derive` runs in the backward pass and must itself hold no tensor. The tensors are kept as the
    objects that they are, with no view of their memory, so ZeRO-3 may release a parameter after the
    forward pass and gather it again before the backward pass.
    """
    return _LayerGradient.apply(values, weight, bias, derive, saved, memory_mb)


class _LayerGradient(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        values: Tensor,
        weight: Tensor,
        bias: Tensor | None,
        derive: Callable[..., Derivative],
        saved: tuple[Tensor | None, ...],  # in a tuple, they do not join the graph
        memory_mb: float | None,
    ) -> Tensor:
        ctx.save_for_backward(weight, bias, *saved)
        ctx.derive, ctx.memory_mb = derive, memory_mb
        return values.clone()  # autograd would forbid changing a returned input in place

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        derivative = ctx.derive(*saved)
        for_weight, for_bias = (
            torch.empty_like(x) if wanted else None
            for x, wanted in zip(saved[:2], ctx.needs_input_grad[1:3], strict=True)
        )
        _fill(for_weight, for_bias, derivative, upstream, ctx.memory_mb)
        return upstream, for_weight, for_bias, None, None, None


def _fill(
    for_weight: Tensor | None,
    for_bias: Tensor | None,
    derivative: Derivative,
    upstream: Tensor,
    memory_mb: float | None,
) -> None:
    head, hidden = derivative.head, derivative.hidden
    vocabulary, hidden_size = head.weight.shape
    tile = tiles.choose_layer_tile(
        hidden.device.type,
        memory_mb,
        tokens=len(hidden),
        vocabulary=vocabulary,
        hidden_size=max(hidden_size, derivative.other_size),
        itemsize=head.dtype.itemsize,
        row_width=derivative.row_width,
    )
    factors = (upstream * derivative.scale)[:, None]
    for columns in tiles.spans(vocabulary, tile.columns):
        size = columns.stop - columns.start
        weight_sum = head.buffer("weight sum", size, hidden_size).zero_()
        bias_sum = head.buffer("bias sum", 1, size)[0].zero_()
        for rows in tiles.spans(len(hidden), tile.rows):
            coefficients = derivative.at(rows, columns).mul_(factors[rows])
            if for_bias is not None:
                bias_sum += coefficients.sum(0)
            if for_weight is not None:
                head.add_across(weight_sum, coefficients, hidden[rows])
        if for_weight is not None:
            for_weight[columns] = weight_sum
        if for_bias is not None:
            for_bias[columns] = bias_sum
    for gradient in (for_weight, for_bias):
        if gradient is not None:
            gradient[vocabulary:] = 0  # padding that a teacher's vocabulary lacks
