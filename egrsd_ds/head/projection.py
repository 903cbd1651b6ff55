"""The output layer, checked once and then applied a tile at a time.

Logits here are in bits (the natural ones times log2 e), because on a CPU `exp2` is about twice as
fast as `exp`, and thirty times where it underflows. Every product writes into a given tensor, which
spares the allocator and also keeps autocast from lowering its precision.
"""

import functools
import math

import torch
from torch import Tensor

from egrsd_ds.errors import UserError

LN2 = math.log(2)

# The logit of an entry that takes no part. It is finite so that 0 * logit is 0 and not NaN.
EXCLUDED = -1e30

_DTYPES = (torch.float16, torch.bfloat16, torch.float32, torch.float64)


class Projection:
    """logits = softcap * tanh((hidden @ weight.T + bias) / softcap) / temperature, for one call."""

    def __init__(
        self,
        hiddens: dict[str, Tensor],
        weight: Tensor,
        bias: Tensor | None,
        softcap: float | None,
        temperature: float,
        *,
        exact: bool = False,
    ) -> None:
        """With `exact`, no logit is rounded to 16 bits, even where that takes wider products."""
        _check_tensors(hiddens, weight, bias)
        for name, value in (("temperature", temperature), ("softcap", softcap)):
            if value is not None and not 0 < value < math.inf:
                raise UserError(f"The head's {name} must be a positive number, not {value}.")
        self.weight = weight.detach()
        self.temperature = temperature
        self.capped = softcap is not None
        self._product_dtype = functools.reduce(
            torch.promote_types, (hidden.dtype for hidden in hiddens.values()), weight.dtype
        )
        self.dtype = torch.promote_types(self._product_dtype, torch.float32)  # of every sum
        narrow = self._product_dtype != self.dtype
        if exact and narrow and not _keeps_fp32_product(weight.device, self._product_dtype):
            self._product_dtype = self.dtype
        self._half = self._product_dtype != self.dtype
        # logits = ceiling * tanh(scale * (product + bias)); with no cap, just the argument of tanh
        self._scale = 1 / (softcap or temperature * LN2)
        self._ceiling = (softcap or math.inf) / (temperature * LN2)
        self._bias = None
        if bias is not None:
            self._bias = (bias.detach().to(self.dtype) * self._scale).clamp_(min=EXCLUDED)
        self._buffers: dict[str, Tensor] = {}

    def buffer(
        self, name: str, rows: int, columns: int, *, dtype: torch.dtype | None = None
    ) -> Tensor:
        """Uninitialised [rows, columns], in the same memory each time that `name` is asked for."""
        size = rows * columns
        if name not in self._buffers or self._buffers[name].numel() < size:
            self._buffers[name] = self.weight.new_empty(rows, columns, dtype=dtype or self.dtype)
        held = self._buffers[name]
        return held if held.shape == (rows, columns) else held.view(-1)[:size].view(rows, columns)

    def prepare(self, hidden: Tensor) -> Tensor:
        """Hidden states [R, D] as `logits` takes them: scaled, unless 16 bits would round that."""
        hidden = hidden.to(self._product_dtype)
        return hidden.contiguous() if self._half else hidden * self._scale

    def logits(self, prepared: Tensor, columns: slice, name: str) -> Tensor:
        """The logits [R, C] of a span of the vocabulary, in the buffer `name`."""
        weight = self.weight[columns].to(self._product_dtype)
        return self._finish(self._product(prepared, weight.T, name, "half tile"), columns)

    def own_logits(self, prepared: Tensor, tokens: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's logit [R, 1] for its own token [R], and that token's weights [R, D]."""
        weights = self.weight.index_select(0, tokens).to(self.dtype)
        return self._finish((weights * prepared).sum(1, keepdim=True), tokens[:, None]), weights

    def slope_(self, logits: Tensor) -> Tensor:
        """Overwrites capped logits with the cap's derivative, 1 - tanh^2."""
        return logits.square_().mul_(-(self._ceiling**-2)).add_(1)

    def add_back(self, total: Tensor, coefficients: Tensor, columns: slice) -> None:
        """total [R, D] += coefficients [R, C] @ weight[columns]. May overwrite `coefficients`."""
        weight = self.weight[columns].to(self._product_dtype)
        size = _fit_range_(coefficients, 1, weight.dtype)
        if self._half:
            rounded = self.buffer("half tile", len(total), len(weight), dtype=weight.dtype)
            coefficients = rounded.copy_(coefficients)
        # Not addmm_: it may add each tiny term straight to the large total, and lose a digit.
        product = self._product(coefficients, weight, "back", "half back")
        total.add_(product if size is None else product.mul_(size))

    def add_across(self, total: Tensor, coefficients: Tensor, hidden: Tensor) -> None:
        """total [C, D] += coefficients.T @ hidden, whose result is never rounded to 16 bits.

        May overwrite `coefficients` [R, C].
        """
        product = self.buffer("across", *total.shape)
        dtype = self._product_dtype
        if not (self._half and _keeps_fp32_product(total.device, dtype)):
            total.add_(torch.mm(coefficients.T, hidden.to(self.dtype), out=product))
            return
        size = _fit_range_(coefficients, 0, dtype)
        rounded = self.buffer("half tile", *coefficients.shape, dtype=dtype).copy_(coefficients)
        torch.mm(rounded.T, hidden, out_dtype=product.dtype, out=product)
        total.add_(product if size is None else product.mul_(size.T))

    def _product(self, left: Tensor, right: Tensor, name: str, half_name: str) -> Tensor:
        """left @ right in the buffer `name`, by way of `half_name` if it must come in 16 bits."""
        out = self.buffer(name, len(left), right.shape[1])
        if not self._half:
            return torch.mm(left, right, out=out)
        if _keeps_fp32_product(out.device, left.dtype):
            return torch.mm(left, right, out_dtype=out.dtype, out=out)
        rounded = self.buffer(half_name, len(left), right.shape[1], dtype=left.dtype)
        return out.copy_(torch.mm(left, right, out=rounded))

    def _finish(self, product: Tensor, entries: slice | Tensor) -> Tensor:
        if self._half:
            product.mul_(self._scale)
        if self._bias is not None:
            product.add_(self._bias[entries])
        return product.tanh_().mul_(self._ceiling) if self.capped else product


def _fit_range_(coefficients: Tensor, dim: int, dtype: torch.dtype) -> Tensor | None:
    """For fp16, whose range most probabilities are below: divides by the largest along `dim`."""
    if dtype != torch.float16:
        return None
    size = torch.linalg.vector_norm(coefficients, math.inf, dim, keepdim=True).clamp_(1e-30)
    coefficients.div_(size)
    return size


@functools.cache
def _keeps_fp32_product(device: torch.device, dtype: torch.dtype) -> bool:
    """Whether a 16-bit product can skip its last rounding, which moves a bf16 logit of 20 by 0.06.

    That depends on the GPU's maker and generation, and torch offers no way to ask but to try.
    """
    if device.type == "cpu":
        return False
    probe = torch.zeros(8, 8, device=device, dtype=dtype)
    out = torch.empty_like(probe, dtype=torch.float32)
    try:
        torch.mm(probe, probe, out_dtype=out.dtype, out=out)
    except RuntimeError:
        return False
    return True


def _check_tensors(hiddens: dict[str, Tensor], weight: Tensor, bias: Tensor | None) -> None:
    if weight.dim() != 2 or weight.numel() == 0:
        raise UserError(
            f"weight must be [vocabulary, hidden size], not {list(weight.shape)}. "
            "If it is sharded (ZeRO-3, FSDP), gather it around the call."
        )
    vocabulary, width = weight.shape
    for name, hidden in hiddens.items():
        if hidden.dim() != 2 or hidden.shape[1] != width:
            raise UserError(
                f"{name} must be [tokens, {width}] to match weight {list(weight.shape)}, "
                f"not {list(hidden.shape)}. Flatten any batch dimension into the tokens."
            )
    if bias is not None and bias.shape != (vocabulary,):
        raise UserError(f"bias must be [{vocabulary}] to match weight, not {list(bias.shape)}.")
    for name, tensor in {**hiddens, "weight": weight, "bias": bias}.items():
        if tensor is None:
            continue
        if tensor.dtype not in _DTYPES:
            raise UserError(
                f"{name} is {tensor.dtype}, but the head takes float16, bfloat16, float32 or "
                "float64. Convert it, and leave the output layer unquantised."
            )
        if tensor.device != weight.device:
            raise UserError(
                f"{name} is on {tensor.device} and weight on {weight.device}. Use one device."
            )
