"""Counts the memory that a pass takes, also on tensors that hold no data."""

import weakref
from collections import Counter
from collections.abc import Iterable
from typing import Any

from torch import Tensor

from egrsd_ds.internals.torch import TorchDispatchMode, tree_leaves


class LiveBytes(TorchDispatchMode):
    """Counts the bytes of the tensors that are made inside it, and are still alive."""

    def __init__(self, existing: Iterable[Tensor]) -> None:
        super().__init__()
        self.now = self.peak = 0
        self.made: Counter[int] = Counter()  # how many tensors of each size
        self.alive: Counter[int] = Counter()
        self.at_peak: Counter[int] = Counter()
        self._seen = {id(tensor.untyped_storage()) for tensor in existing}

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        for tensor in tree_leaves(result):
            if (
                isinstance(tensor, Tensor)
                and id(held := tensor.untyped_storage()) not in self._seen
            ):
                self._seen.add(id(held))
                self.now += held.nbytes()
                self.made[held.nbytes()] += 1
                self.alive[held.nbytes()] += 1
                weakref.finalize(held, self._release, id(held), held.nbytes())
        if self.now > self.peak:
            self.peak, self.at_peak = self.now, self.alive.copy()
        return result

    def _release(self, key: int, size: int) -> None:
        self._seen.discard(key)
        self.now -= size
        self.alive[size] -= 1
