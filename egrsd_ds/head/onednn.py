"""fp32 matrix products through oneDNN, for the cases where it is faster than torch's default.

The operators are torch.compile's own. They have no gradient, and autocast does not reach them.
"""

from typing import Any

import torch
from torch import Tensor

from egrsd_ds.internals import torch as torch_internals

linear = torch_internals.onednn_linear

_SMALLEST = 1 << 16  # entries of a matrix; below this the call costs more than it saves

# The default, MKL, leaves AVX-512 unused on AMD's processors, so there oneDNN wins at any size.
_CPU: dict[str, Any] = getattr(torch.cpu, "get_capabilities", dict)()
ALWAYS_FASTER = torch.backends.cpu.get_cpu_capability() == "AVX512" and "AMD" in str(
    _CPU.get("cpu_name")
)


def suits(weight: Tensor) -> bool:
    """Whether `packed` and `linear` take this matrix, and may gain from it."""
    return (
        torch.backends.mkldnn.is_available()
        and weight.is_cpu
        and weight.dtype == torch.float32
        and weight.numel() >= _SMALLEST
    )


def packed(weight: Tensor, rows: int) -> Tensor:
    """A copy of `weight` [out, in] in oneDNN's own layout, for about `rows` rows at a time."""
    return torch_internals.onednn_pack(weight.contiguous(), rows)
