"""The fast path: sequences end to end, with our attention and our cache inside the model's layers.

transformers builds no mask for an attention implementation that it does not know. The model is
told nothing of the packing; its attention and recurrent layers ask this object for the pass.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn
from transformers import AttentionInterface

from egrsd_ds.models.architecture import text_config
from egrsd_ds.models.attention import Variant, packed_attention
from egrsd_ds.models.kv_cache import KVCache
from egrsd_ds.models.layer_types import LayerTypes
from egrsd_ds.models.packing import Packed
from egrsd_ds.models.recurrent import CACHE_NAMES, cache_parameter, joined
from egrsd_ds.models.structure import set_attention

_IMPLEMENTATION = "egrsd_packed"


@dataclass(frozen=True)
class Pass:
    packed: Packed | None = None  # None while decoding
    cache: KVCache | None = None


class PackedPath:
    """Packed attention for a model. It is installed in `model` until `remove` is called."""

    def __init__(self, model: Any, layer_types: LayerTypes, *, flash: bool) -> None:
        self.current, self.flash, self.layer_types = Pass(), flash, layer_types
        self._config = text_config(model.config)
        set_attention(model, _IMPLEMENTATION)
        for module, window in layer_types.sliding_windows.items():
            vars(module)["egrsd_attend"] = functools.partial(self._attend, window)
        for layer in layer_types.recurrent:
            layer.forward = functools.partial(
                self._recur, layer, layer.forward, cache_parameter(layer)
            )

    def remove(self) -> None:
        for module in self.layer_types.sliding_windows:
            del vars(module)["egrsd_attend"]
        for layer in self.layer_types.recurrent:
            del layer.forward

    def _attend(
        self, window: int | None, q: Tensor, k: Tensor, v: Tensor, given: dict[str, Any]
    ) -> Tensor:
        sinks = given.get("s_aux")
        variant = Variant(
            given.get("scaling") or q.shape[-1] ** -0.5,
            window,
            given.get("softcap"),
            None if sinks is None else sinks.float().clone(),  # ZeRO-3 frees the parameter
        )
        packed, cache = self.current.packed, self.current.cache
        if packed is None:
            assert cache is not None
            return cache.attend(q, k, v, variant, flash=self.flash)
        if cache is not None:
            k, v = cache.prefill(k, v, packed.key_lengths)
        return packed_attention(q, k, v, variant, packed, flash=self.flash)

    def _recur(
        self, layer: nn.Module, forward: Callable[..., Any], name: Any, *args: Any, **given: Any
    ) -> Any:
        (hidden,) = args or (given.pop("hidden_states"),)
        others = {key: value for key, value in given.items() if key not in CACHE_NAMES}

        def step(states: Tensor, cache: Any) -> Any:
            return forward(states, **{name: cache}, **others)

        packed, cache = self.current.packed, self.current.cache
        if packed is None:
            assert cache is not None
            return cache.states.decode(id(layer), step, self._config, hidden)
        pieces = hidden.split(packed.lengths, dim=1)
        if cache is None:
            return joined([step(piece, None) for piece in pieces])
        prefill = functools.partial(cache.states.prefill, id(layer), step, self._config)
        slots = cache.rows[packed.boundaries[:-1]].split(1)
        return joined([prefill(piece, slot) for piece, slot in zip(pieces, slots, strict=True)])


def _attention(
    module: Any, q: Tensor, k: Tensor, v: Tensor, *_: Any, **given: Any
) -> tuple[Tensor, None]:
    return module.egrsd_attend(q, k, v, given), None


AttentionInterface.register(_IMPLEMENTATION, _attention)
