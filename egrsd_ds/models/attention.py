"""Causal attention over packed sequences. Nothing here is quadratic in the window."""

import logging
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils.checkpoint import checkpoint
from transformers.utils import is_flash_attn_2_available

from egrsd_ds.errors import UserError, first_line
from egrsd_ds.internals.transformers import flash_attention_forward
from egrsd_ds.models.packing import Packed

logger = logging.getLogger(__name__)

_QUERY_BLOCK = 1024  # queries that share one mask
_KEPT_MASK = 8192  # keys in a block, up to which backward keeps its mask
_SCORES = 1 << 26  # held at once, where no fused kernel serves
_FLASH_HEAD_SIZE = 256  # at most


@dataclass(frozen=True)
class Variant:
    """How one layer's attention differs from the plain kind."""

    scale: float
    window: int | None = None
    softcap: float | None = None
    sinks: Tensor | None = None  # [heads]: one more score for each, which takes mass and no value

    @property
    def fuses(self) -> bool:
        """Whether SDPA can compute it."""
        return self.softcap is None and self.sinks is None


def choose_attention(wanted: str, device: torch.device, dtype: torch.dtype) -> str:
    """`flash`, `sdpa` or `native`, or the reason why the one that was asked for cannot run."""
    if wanted in ("sdpa", "native"):
        return wanted
    if device.type != "cuda" or torch.cuda.get_device_capability(device) < (8, 0):
        reason = "needs a CUDA GPU, Ampere or newer"
    elif dtype != torch.bfloat16:
        reason = "needs --dtype bfloat16"
    elif not is_flash_attn_2_available():
        reason = (
            "needs flash-attn 2, which compiles with the CUDA toolkit: `pip install flash-attn "
            "--no-build-isolation`"
        )
    elif failure := _flash_failure(device):
        reason = (
            f"needs a flash-attn that works, and the installed one fails ({failure}). Build it "
            "for this torch: `pip install flash-attn --no-build-isolation --force-reinstall "
            "--no-deps --no-cache-dir`"
        )
        if wanted == "auto":
            logger.warning("Attention runs through SDPA, since `flash` %s.", reason)
    else:
        return "flash"
    if wanted == "flash":
        raise UserError(f"--attention flash {reason}. --attention sdpa runs anywhere.")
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
    q: Tensor,  # [1, heads, T, d]
    k: Tensor,  # [1, kv heads, T, d], or longer by `packed.key_lengths`
    v: Tensor,
    variant: Variant,
    packed: Packed,
    *,
    flash: bool,
) -> Tensor:
    """Returns [1, T, heads, d]. Attention dropout is never applied."""
    width = v.shape[-1]
    if width < q.shape[-1]:  # as in latent attention; the fused kernels want one head size
        v = F.pad(v, (0, q.shape[-1] - width))
    if flash and flash_takes(q, v, variant):
        return _flash(q, k, v, variant, packed)[..., :width]
    if q.device.type != "cpu" and variant.fuses:
        # With fewer KV heads, SDPA on CUDA can fall back to a kernel that holds T × T scores.
        k, v = (x.repeat_interleave(q.shape[1] // x.shape[1], 1) for x in (k, v))
    pieces = zip(q.split(packed.lengths, dim=2), *map(packed.with_borrowed, (k, v)), strict=True)
    outputs = [_causal(*piece, variant).transpose(1, 2) for piece in pieces]  # type: ignore[call-arg]
    return torch.cat(outputs, dim=1)[..., :width]


def flash_takes(q: Tensor, v: Tensor, variant: Variant) -> bool:
    return variant.sinks is None and v.shape[-1] == q.shape[-1] <= _FLASH_HEAD_SIZE


def flash_decoding(q: Tensor, k: Tensor, v: Tensor, lengths: Tensor, variant: Variant) -> Tensor:
    """[B, 1, heads, d], for one query in each row, over the first `lengths` of its keys."""
    from flash_attn import flash_attn_with_kvcache

    return flash_attn_with_kvcache(
        *(x.transpose(1, 2) for x in (q, k, v)),
        cache_seqlens=lengths,
        softmax_scale=variant.scale,
        window_size=(variant.window - 1, 0) if variant.window else (-1, -1),
        softcap=variant.softcap or 0.0,
    )


def plain_attention(q: Tensor, k: Tensor, v: Tensor, mask: Tensor, variant: Variant) -> Tensor:
    """The formula written out, for [B, heads, Q, d]. `mask` is added to the scores."""
    rows, heads, queries, size = q.shape
    groups = k.shape[1]
    scores = (q.reshape(rows, groups, -1, size) @ k.mT).view(rows, heads, queries, -1)
    scores = scores.float() * variant.scale
    if variant.softcap is not None:
        scores = variant.softcap * (scores / variant.softcap).tanh()
    scores = scores + mask
    if variant.sinks is not None:
        sinks = variant.sinks.view(1, heads, 1, 1).expand(rows, -1, queries, -1)
        scores = torch.cat([scores, sinks], dim=-1)
    weights = scores.softmax(-1)[..., : k.shape[2]].to(v.dtype)
    return (weights.reshape(rows, groups, -1, k.shape[2]) @ v).view(rows, heads, queries, -1)


def _flash(q: Tensor, k: Tensor, v: Tensor, variant: Variant, packed: Packed) -> Tensor:
    """With fewer queries than keys, flash-attn takes the queries to be the last positions."""
    key_boundaries = packed.boundaries if packed.key_boundaries is None else packed.key_boundaries
    longest = max(packed.key_lengths or packed.lengths)
    if packed.borrowed:
        keys, values = map(packed.with_borrowed, (k, v))
        longest = max(x.shape[2] for x in keys)
        k, v = torch.cat(keys, dim=2), torch.cat(values, dim=2)
    return flash_attention_forward(
        q.transpose(1, 2),
        k.transpose(1, 2),
        v.transpose(1, 2),
        None,
        query_length=q.shape[2],
        is_causal=True,
        softmax_scale=variant.scale,
        sliding_window=variant.window,
        softcap=variant.softcap,
        attn_implementation="flash_attention_2",
        cu_seq_lens_q=packed.boundaries,
        cu_seq_lens_k=key_boundaries,
        max_length_q=max(packed.lengths),
        max_length_k=longest,
    )


def _causal(q: Tensor, k: Tensor, v: Tensor, variant: Variant) -> Tensor:
    """The queries are at the last positions of `k`."""
    heads, length = q.shape[1], k.shape[2]
    window, borrowed = min(variant.window or length, length), length - q.shape[2]
    if variant.fuses and window == length and not borrowed:
        return F.scaled_dot_product_attention(
            q, k, v, is_causal=True, scale=variant.scale, enable_gqa=heads != k.shape[1]
        )
    size = _QUERY_BLOCK
    if not variant.fuses:
        size = max(min(size, _SCORES // (heads * (window + size))), 1)
    blocks = []
    for start in range(borrowed, length, size):
        stop, first = min(start + size, length), max(start - window + 1, 0)
        queries = q[:, :, start - borrowed : stop - borrowed]
        block = queries, k[:, :, first:stop], v[:, :, first:stop], window, variant
        if (variant.fuses and stop - first <= _KEPT_MASK) or not torch.is_grad_enabled():
            blocks.append(_last_queries(*block))
        else:  # the scores or masks of all blocks together would be T × T
            blocks.append(
                checkpoint(_last_queries, *block, use_reentrant=False, preserve_rng_state=False)
            )
    return torch.cat(blocks, dim=2)


def _last_queries(q: Tensor, k: Tensor, v: Tensor, window: int, variant: Variant) -> Tensor:
    """Attention for queries that are at the last positions of `k`."""
    places = torch.arange(k.shape[2], device=q.device)
    behind = places[-q.shape[2] :, None] - places
    seen = (behind >= 0) & (behind < window)
    if not variant.fuses:
        return plain_attention(q, k, v, torch.where(seen, 0.0, -torch.inf), variant)
    return F.scaled_dot_product_attention(
        q, k, v, attn_mask=seen, scale=variant.scale, enable_gqa=q.shape[1] != k.shape[1]
    )
