"""Hands autograd a gradient that the forward pass has already worked out."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from egrsd_ds.head.tiles import spans
from egrsd_ds.internals import torch as torch_internals

# A CPU widens a whole 16-bit tensor before it multiplies it by an fp32 one, so it gets few rows.
_CPU_ROWS = 512


def empty_gradient(hidden: Tensor) -> Tensor | None:
    """Room for the gradient [N, D], if one is needed."""
    needed = torch.is_grad_enabled() and hidden.requires_grad
    return hidden.new_empty(hidden.shape) if needed else None


def with_gradient(hidden: Tensor, values: Tensor, gradient: Tensor | None) -> Tensor:
    """`values` [N], tied to `hidden` [N, D] by d values[i] / d hidden[i] = gradient[i]."""
    return values if gradient is None else _KnownGradient.apply(hidden, values, gradient)


class _KnownGradient(torch.autograd.Function):
    """Keeps no reference to the output matrix, which ZeRO-3 partitions again before backward."""

    @staticmethod
    def forward(ctx: Any, hidden: Tensor, values: Tensor, gradient: Tensor) -> Tensor:
        ctx.save_for_backward(gradient)
        return values.clone()  # autograd would forbid changing a returned input in place

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        (gradient,) = ctx.saved_tensors
        out = torch.empty_like(gradient) if torch_internals.graph_is_kept() else gradient
        for rows in spans(len(out), _CPU_ROWS) if out.is_cpu else [slice(None)]:
            torch.mul(gradient[rows], upstream[rows, None], out=out[rows])
        return out, None, None
