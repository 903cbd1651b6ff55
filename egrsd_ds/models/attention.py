"""Causal attention over packed sequences, plugged into transformers' attention interface.

transformers builds no mask for an implementation that it does not know, so nothing here or there
is quadratic in the window.
"""

import logging
from typing import Any, Protocol

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from transformers import AttentionInterface
from transformers.modeling_flash_attention_utils import _flash_attention_forward
from transformers.utils import is_flash_attn_2_available

from egrsd_ds.errors import UserError, first_line

logger = logging.getLogger(__name__)

IMPLEMENTATION = "egrsd_packed"
_QUERY_BLOCK = 1024  # queries that share one mask under a sliding window


class Cache(Protocol):
    """Where decoding keeps keys and values."""

    def attend(
        self, layer: int, q: Tensor, k: Tensor, v: Tensor, scale: float | None, window: int | None
    ) -> Tensor | None:
        """Store `k` and `v`. Return the attention when decoding, and None during a prefill."""


def choose_attention(wanted: str, device: torch.device, dtype: torch.dtype) -> str:
    """`flash` or `sdpa`, or the reason why the one that was asked for cannot run."""
    if wanted == "sdpa":
        return "sdpa"
    if device.type != "cuda" or torch.cuda.get_device_capability(device) < (8, 0):
        obstacle = "needs a CUDA GPU, Ampere or newer"
    elif dtype != torch.bfloat16:
        obstacle = "needs --dtype bfloat16"
    elif not is_flash_attn_2_available():
        obstacle = "needs flash-attn 2: `pip install flash-attn --no-build-isolation`"
    elif failure := _flash_failure(device):
        obstacle = (
            f"needs a flash-attn that works, and the installed one fails ({failure}). Build it "
            "for this torch: `pip install flash-attn --no-build-isolation --force-reinstall "
            "--no-deps --no-cache-dir`"
        )
        if wanted == "auto":
            logger.warning("Attention runs through SDPA, since `flash` %s.", obstacle)
    else:
        return "flash"
    if wanted == "flash":
        raise UserError(f"--attention flash {obstacle}. --attention sdpa runs anywhere.")
    return "sdpa"


def _flash_failure(device: torch.device) -> str | None:
    """One built for another torch does not import, and one built for another GPU does not run."""
    try:
        from flash_attn import flash_attn_varlen_func

        x = torch.zeros(2, 1, 64, dtype=torch.bfloat16, device=device)
        ends = torch.tensor([0, 2], dtype=torch.int32, device=device)
        flash_attn_varlen_func(x, x, x, ends, ends, 2, 2, causal=True)
    except Exception as error:  # an extension that does not match may raise anything
        return first_line(error)
    return None


def packed_attention(
    module: nn.Module,
    query: Tensor,  # [1, heads, T, d]
    key: Tensor,  # [1, kv heads, T, d]
    value: Tensor,
    attention_mask: Tensor | None,
    *,
    scaling: float | None = None,
    sliding_window: int | None = None,
    kv_cache: Cache | None = None,
    **inputs: Any,
) -> tuple[Tensor, None]:
    """Returns [1, T, heads, d]. Attention dropout is never applied."""
    for name, feature in (("softcap", "soft-capped attention"), ("s_aux", "attention sinks")):
        if inputs.get(name) is not None:
            raise UserError(f"This model uses {feature}, which is not supported.")
    if kv_cache is not None:
        decoded = kv_cache.attend(id(module), query, key, value, scaling, sliding_window)
        if decoded is not None:
            return decoded, None
    if "packed_lengths" not in inputs:
        raise UserError("This model does not pass sequence boundaries on to its attention.")
    if inputs["use_flash"]:
        return _flash(query, key, value, scaling, sliding_window, inputs), None
    if query.device.type != "cpu":
        # With fewer KV heads, SDPA on CUDA can fall back to a kernel that holds T × T scores.
        key, value = (x.repeat_interleave(query.shape[1] // x.shape[1], 1) for x in (key, value))
    pieces = (x.split(inputs["packed_lengths"], dim=2) for x in (query, key, value))
    outputs = [_causal(q, k, v, scaling, sliding_window) for q, k, v in zip(*pieces, strict=True)]
    return torch.cat([output.transpose(1, 2) for output in outputs], dim=1), None


def _flash(
    q: Tensor, k: Tensor, v: Tensor, scale: float | None, window: int | None, inputs: dict[str, Any]
) -> Tensor:
    boundaries = ("cu_seq_lens_q", "cu_seq_lens_k", "max_length_q", "max_length_k")
    return _flash_attention_forward(
        q.transpose(1, 2),
        k.transpose(1, 2),
        v.transpose(1, 2),
        None,
        query_length=q.shape[2],
        is_causal=True,
        softmax_scale=scale,
        sliding_window=window,
        attn_implementation="flash_attention_2",
        **{name: inputs[name] for name in boundaries},
    )


def _causal(q: Tensor, k: Tensor, v: Tensor, scale: float | None, window: int | None) -> Tensor:
    length, options = q.shape[2], {"scale": scale, "enable_gqa": q.shape[1] != k.shape[1]}
    if window is None or length <= window:
        return F.scaled_dot_product_attention(q, k, v, is_causal=True, **options)  # type: ignore[arg-type]
    blocks = []
    for start in range(0, length, _QUERY_BLOCK):
        stop, first = min(start + _QUERY_BLOCK, length), max(start - window + 1, 0)
        places = torch.arange(first, stop, device=q.device)
        behind = places[start - first :, None] - places
        blocks.append(
            F.scaled_dot_product_attention(
                q[:, :, start:stop],
                k[:, :, first:stop],
                v[:, :, first:stop],
                attn_mask=(behind >= 0) & (behind < window),
                **options,  # type: ignore[arg-type]
            )
        )
    return torch.cat(blocks, dim=2)


AttentionInterface.register(IMPLEMENTATION, packed_attention)
