"""fp32 matrix products through oneDNN, which on many CPUs is faster than torch's default.

The operators are torch.compile's own. They have no gradient, and autocast does not reach them.
"""

import torch
from torch import Tensor

_SMALLEST = 1 << 16  # entries of a matrix; below this the call costs more than it saves

# A later torch may rename them.
_AVAILABLE = torch.backends.mkldnn.is_available() and all(
    hasattr(torch.ops.mkldnn, name) for name in ("_reorder_linear_weight", "_linear_pointwise")
)


def suits(weight: Tensor) -> bool:
    """Whether `packed` and `linear` take this matrix, and gain from it."""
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
