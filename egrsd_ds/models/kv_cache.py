"""Keys and values for rows of different lengths, each written from position 0 of its own slot."""

from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from egrsd_ds.models.architecture import RECURRENT_LAYERS
from egrsd_ds.models.attention import Variant, flash_decoding, flash_takes, plain_attention
from egrsd_ds.models.recurrent import RecurrentStates

_GROWTH = 256  # positions; the capacity at least doubles and is a multiple of this


def bytes_per_token(config: Any, dtype_bytes: int) -> int:
    """Keys and values for one token of one sequence, as a language model's configuration has it."""
    total = 0
    kinds = getattr(config, "layer_types", None) or ["attention"] * config.num_hidden_layers
    for index, kind in enumerate(kinds[: config.num_hidden_layers]):
        layer = config.per_layer_config[index] if hasattr(config, "per_layer_config") else config
        heads = getattr(layer, "num_attention_heads", None)
        if heads and kind not in (*RECURRENT_LAYERS, "mlp", "moe"):
            size = getattr(layer, "head_dim", None) or layer.hidden_size // heads
            key, value = (getattr(layer, f"{side}_head_dim", None) or size for side in ("qk", "v"))
            total += (getattr(layer, "num_key_value_heads", None) or heads) * (key + value)
    return total * dtype_bytes


class KVCache:
    """Running rows fill the first slots, so that a step reads one contiguous block."""

    def __init__(self, slots: int, longest: int) -> None:
        self._slots, self.longest = slots, longest
        self.room = 0  # positions that each slot has now
        # Keys and values, [slots, kv heads, room, d], in the order of a pass's calls to attention.
        self._layers: dict[int, list[Tensor]] = {}
        self._masks: dict[int | None, Tensor] = {}
        self.states = RecurrentStates(slots)

    def aim(
        self,
        slots: Tensor,
        positions: Tensor,
        horizon: int,
        *,
        decoding: bool,
        owners: Sequence[int] = (),
    ) -> None:
        """Say where the next pass's tokens go. `horizon` exceeds every position.

        A prefill that goes on from keys which are here needs `owners`, the slot of each sequence.
        """
        self.rows, self._positions, self._horizon = slots, positions, horizon
        self._decoding, self._layer, self._owners = decoding, 0, owners
        self._masks.clear()
        self._lengths: Tensor | None = None

    def store(self, k: Tensor, v: Tensor) -> list[Tensor]:
        """Keep the next layer's keys and values, and return all that it has."""
        stores = self._room(self._layer, k, v, self._horizon)
        self._layer += 1
        for store, new in zip(stores, (k, v), strict=True):
            tokens = new[:, :, 0] if self._decoding else new[0].transpose(0, 1)
            store[self.rows, :, self._positions] = tokens
        return stores

    def prefill(self, k: Tensor, v: Tensor, lengths: Sequence[int]) -> list[Tensor]:
        """Keep the next layer's keys and values, and return those that its pass attends to.

        With `lengths`, that is so many from the start of each owner's slot, end to end.
        """
        stores = self.store(k, v)
        if not lengths:
            return [k, v]
        spans = list(zip(self._owners, lengths, strict=True))
        return [torch.cat([x[at : at + 1, :, :count] for at, count in spans], 2) for x in stores]

    def attend(self, q: Tensor, k: Tensor, v: Tensor, variant: Variant, *, flash: bool) -> Tensor:
        """The next layer's attention for one token of each row, as [rows, 1, heads, d]."""
        rows, heads = q.shape[:2]
        keys, values = (store[:rows, :, : self._horizon] for store in self.store(k, v))
        if flash and flash_takes(q, v, variant):  # it takes each row's length in place of a mask
            if self._lengths is None:
                self._lengths = (self._positions + 1).int()
            return flash_decoding(q, keys, values, self._lengths, variant)
        mask = self._mask(variant.window, q.dtype)
        if variant.fuses:
            # The query heads that share a KV head stand in as its queries, so nothing is repeated.
            grouped = q.reshape(rows, k.shape[1], -1, q.shape[-1])
            output = F.scaled_dot_product_attention(
                grouped, keys, values, mask, scale=variant.scale
            )
        else:
            output = plain_attention(q, keys, values, mask, variant)
        return output.reshape(rows, 1, heads, -1)

    def copy(self, sources: list[int], targets: list[int], length: int) -> None:
        """Copy the first `length` positions of some slots into others, and their states."""
        if not sources:
            return
        if stores := [*(store[:, :, :length] for store in self._stores()), *self.states.stores()]:
            source, target = torch.tensor([sources, targets], device=stores[0].device)
            for store in stores:
                store[target] = store[source]

    def read(self, slot: int, length: int) -> list[list[Tensor]]:
        """Views of a slot's first keys and values in each layer, as [1, kv heads, length, d]."""
        return [[x[slot : slot + 1, :, :length] for x in pair] for pair in self._layers.values()]

    def write(self, slot: int, layers: Sequence[Sequence[Tensor]]) -> None:
        """Begin a slot with what was `read` from this cache or from another."""
        for layer, (k, v) in enumerate(layers):
            for store, held in zip(self._room(layer, k, v, k.shape[2]), (k, v), strict=True):
                store[slot : slot + 1, :, : held.shape[2]] = held

    def clear(self, slot: int) -> None:
        """For a row that has no prefill. Old keys are masked, but an old state would carry over."""
        for store in self.states.stores():
            store[slot] = 0

    def row_bytes(self) -> tuple[int, int]:
        """What a slot takes for each token, and beside those."""
        per_token = sum(store[0, :, 0].nbytes for store in self._stores())
        return per_token, sum(store[0].nbytes for store in self.states.stores())

    def _stores(self) -> list[Tensor]:
        return [store for pair in self._layers.values() for store in pair]

    def _mask(self, window: int | None, dtype: torch.dtype) -> Tensor:
        if window not in self._masks:
            places = torch.arange(self._horizon, device=self._positions.device)
            behind = self._positions[:, None, None, None] - places
            hidden = behind < 0 if window is None else (behind < 0) | (behind >= window)
            self._masks[window] = torch.zeros_like(hidden, dtype=dtype).masked_fill_(
                hidden, -torch.inf
            )
        return self._masks[window]

    def _room(self, layer: int, k: Tensor, v: Tensor, horizon: int) -> list[Tensor]:
        stores = self._layers.get(layer) or [
            x.new_zeros(self._slots, x.shape[1], 0, x.shape[3]) for x in (k, v)
        ]
        room = stores[0].shape[2]
        if room < horizon:
            wanted = -(-max(horizon, 2 * room) // _GROWTH) * _GROWTH
            # Zeros, because a masked position that held NaN would still poison the sum.
            stores = [F.pad(x, (0, 0, 0, min(wanted, self.longest) - room)) for x in stores]
            self._layers[layer], self.room = stores, stores[0].shape[2]
        return stores
