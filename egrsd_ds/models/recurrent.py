"""Recurrent and convolutional layers on the packed path: their own code, a sequence at a time."""

import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from transformers import DynamicCache

CACHE_NAMES = ("cache", "cache_params", "past_key_values")

Step = Callable[[Tensor, Any], Any]  # a layer on hidden states [B, L, D], with a cache or None


def cache_parameter(module: nn.Module) -> str | None:
    """The name under which `module` takes a cache. One that does mixes tokens."""
    parameters = inspect.signature(module.forward).parameters
    return next((name for name in CACHE_NAMES if name in parameters), None)


def joined(outputs: list[Any]) -> Any:
    """The outputs for each sequence as one. What a layer returns beside its states is dropped."""
    if isinstance(outputs[0], tuple):
        return joined([output[0] for output in outputs]), *[None] * (len(outputs[0]) - 1)
    return torch.cat(outputs, dim=1)


@dataclass(frozen=True)
class _Held:
    cache: Any  # of transformers, past its prefill
    places: list[tuple[dict[Any, Any], Any]]  # where it keeps each of its states
    stores: list[Tensor]  # the same states, [slots, ...]


class RecurrentStates:
    """Each slot's state in each layer. All zeros is the state before the first token."""

    def __init__(self, slots: int) -> None:
        self._slots = slots
        self._held: dict[int, _Held] = {}

    def prefill(self, layer: int, step: Step, config: Any, hidden: Tensor, slot: Tensor) -> Any:
        """Run one sequence from its start, and keep its state in `slot` [1]."""
        cache = DynamicCache(config=config)
        output = step(hidden, cache)
        places = list(_places(cache))
        states = [holder[key] for holder, key in places]
        if layer not in self._held:
            stores = [state.new_zeros(self._slots, *state.shape[1:]) for state in states]
            self._held[layer] = _Held(cache, places, stores)
        for store, state in zip(self._held[layer].stores, states, strict=True):
            store[slot] = state
        return output

    def decode(self, layer: int, step: Step, config: Any, hidden: Tensor) -> Any:
        """Take the first slots one token further."""
        if layer not in self._held:  # no prompt had more than one token
            self.prefill(layer, step, config, hidden[:1], hidden.new_zeros(1, dtype=torch.long))
            for store in self._held[layer].stores:
                store.zero_()
        held = self._held[layer]
        views = [store[: len(hidden)] for store in held.stores]
        for (holder, key), view in zip(held.places, views, strict=True):
            holder[key] = view
        output = step(hidden, held.cache)
        for (holder, key), view in zip(held.places, views, strict=True):
            if holder[key] is not view:  # replaced, and not updated in place
                view.copy_(holder[key])
        return output

    def stores(self) -> list[Tensor]:
        return [store for held in self._held.values() for store in held.stores]


def _places(cache: Any) -> Iterator[tuple[dict[Any, Any], Any]]:
    """Every tensor with a batch dimension in the cache's layers, whatever it is called."""
    for layer in cache.layers:
        own = vars(layer)
        for holder in (own, *(value for value in own.values() if isinstance(value, dict))):
            for key, value in holder.items():
                if isinstance(value, Tensor) and value.dim() > 1:
                    yield holder, key
