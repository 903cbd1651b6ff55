"""`Shelf`: the keys and values of finished turns, which wait there for their episodes' next turns.

They are copied out of the decoder's cache. So they take only the room of their own tokens, no spare
row of a replayed step writes into them, and they outlast a decoder that ends while tools work.

Where the cache's memory is short, the shelf gets a quarter of it and the oldest keys make way.
Their episodes are read again, as are all on the general path or with recurrent layers.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from egrsd_ds.rollout.protocol import Request

_TAIL = 16  # tokens that are compared first, since the episodes of a run begin alike


@dataclass(frozen=True, eq=False)
class Shelved:
    tokens: tuple[int, ...]
    base: bool  # as in `Request`
    layers: list[list[Tensor]]  # as from `KVCache.read`
    size: int  # in bytes

    def leads_to(self, request: Request) -> bool:
        count, prompt = len(self.tokens), request.prompt
        return (
            request.base == self.base
            and count < len(prompt)
            and prompt[max(count - _TAIL, 0) : count] == self.tokens[-_TAIL:]
            and prompt[:count] == self.tokens
        )


class Shelf:
    """It is not told when an episode ends, so the oldest keys make way for new ones."""

    def __init__(self) -> None:
        self.bytes, self.capacity = 0, 0.0
        self._held: list[Shelved] = []

    def limit(self, size: float) -> None:
        """Hold no more bytes than this from now on."""
        self.capacity = size
        self._make_room(0)

    def put(self, tokens: tuple[int, ...], base: bool, views: Sequence[Sequence[Tensor]]) -> None:
        """Keep a copy of the keys and values of `tokens`, unless they alone pass the capacity."""
        size = sum(view.nbytes for layer in views for view in layer)
        if 0 < size <= self.capacity:
            self._make_room(size)
            layers = [[view.clone() for view in layer] for layer in views]
            self._held.append(Shelved(tokens, base, layers, size))
            self.bytes += size

    def take(self, request: Request) -> Shelved | None:
        """Give up the longest start of the request's prompt that is here."""
        fitting = (each for each in self._held if each.leads_to(request))
        if found := max(fitting, key=lambda each: len(each.tokens), default=None):
            self._held.remove(found)
            self.bytes -= found.size
        return found

    def _make_room(self, size: int) -> None:
        while self.bytes + size > self.capacity:
            self.bytes -= self._held.pop(0).size
