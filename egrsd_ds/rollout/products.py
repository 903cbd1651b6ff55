"""Matrix products for the few rows of a decoding step.

With so few rows, a CPU's default product takes three to five times as long as reading the matrix.
"""

import functools
from collections.abc import Callable

import torch.nn.functional as F
from torch import Tensor

from egrsd_ds.head import onednn

Product = Callable[[Tensor], Tensor]

_FEWEST_ROWS = 4  # up to here, MKL computes W xᵀ at nearly the speed of memory
_FEW_ROWS = 64


def packing_pays(rows: int) -> bool:
    return onednn.ALWAYS_FASTER or rows > _FEWEST_ROWS


def gains_from_packing(weight: Tensor, rows: int) -> bool:
    return onednn.suits(weight) and packing_pays(rows)


def product(weight: Tensor, bias: Tensor | None, rows: int, *, copy: bool) -> Product:
    """x ↦ x Wᵀ + b, mostly for `rows` rows. With `copy`, it may hold W in another layout.

    The result need not be contiguous.
    """
    if copy and gains_from_packing(weight, rows):
        return functools.partial(onednn.linear, weight=onednn.packed(weight, rows), bias=bias)
    if not (onednn.suits(weight) and weight.is_contiguous()):
        return functools.partial(F.linear, weight=weight, bias=bias)
    chosen = onednn.linear if onednn.ALWAYS_FASTER else _transposed
    return functools.partial(chosen, weight=weight, bias=bias)


def _transposed(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """As (W xᵀ)ᵀ. The libraries rearrange their second factor, and so only the small one."""
    flat = x.reshape(-1, x.shape[-1])
    if len(flat) > _FEW_ROWS:
        return F.linear(x, weight, bias)
    columns = weight @ flat.T if len(flat) <= _FEWEST_ROWS else onednn.linear(weight, flat)
    output = columns.T.unflatten(0, x.shape[:-1])
    return output if bias is None else output + bias
