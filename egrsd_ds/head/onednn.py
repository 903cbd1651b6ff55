"""fp32 matrix products through oneDNN, for the cases where it is faster than torch's default.

The operators are torch.compile's own. They have no gradient, and autocast does not reach them.
"""

from typing import Any

import torch
from torch import Tensor

_SMALLEST = 1 << 16  # entries of a matrix; below this the call costs more than it saves

# A later torch may rename them.
_AVAILABLE = torch.backends.mkldnn.is_available() and all(
    hasattr(torch.ops.mkldnn, name) for name in ("_reorder_linear_weight", "_linear_pointwise")
)
# The default, MKL, leaves AVX-512 unused on AMD's processors, so there oneDNN wins at any size.
_CPU: dict[str, Any] = getattr(torch.cpu, "get_capabilities", dict)()
ALWAYS_FASTER = torch.backends.cpu.get_cpu_capability() == "AVX512" and "AMD" in str(
    _CPU.get("cpu_name")
)


def suits(weight: Tensor) -> bool:
    """Whether `packed` and `linear` take this matrix, and may gain from it."""
    return (
        _AVAILABLE
        and weight.is_cpu
        and weight.dtype == torch.float32
        and weight.numel() >= _SMALLEST
    )


def packed(weight: Tensor, rows: int) -> Tensor:
    """A copy of `weight` [out, in] in oneDNN's own layout, for about `rows` rows at a time."""
    return torch.ops.mkldnn._reorder_linear_weight(weight.contiguous(), rows)


def linear(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """x Wᵀ + b, where `weight` [out, in] is a plain matrix or a `packed` one."""
    return torch.ops.mkldnn._linear_pointwise(x, weight, bias, "none", [], "")


class FrozenLinear(torch.autograd.Function):
    """`linear`, with a gradient for `x` alone."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        ctx.weight = weight
        return linear(x, weight, bias)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return linear(gradient, ctx.weight.T), None, None
