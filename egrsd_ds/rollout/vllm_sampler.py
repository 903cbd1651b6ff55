"""vLLM in this process as a `Sampler`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from egrsd_ds.models.trainable import Weights
from egrsd_ds.rollout.colocated import ColocatedSampler
from egrsd_ds.rollout.protocol import Completion, OnDone, Request
from egrsd_ds.rollout.vllm_engine import VllmEngine


class VllmSampler(ColocatedSampler):
    """Under tensor parallelism, the ranks of a replica decode all of their requests together."""

    name = "vllm"

    def __init__(self, engine: VllmEngine) -> None:
        super().__init__()
        self._engine = engine
        self._published: tuple[Mapping[str, Any], Tensor] | None = None  # its tensors, flat
        # It is loaded with the next requests, for which the engine must wake in any case.
        self._unloaded: Mapping[str, Tensor] | None = None

    def _adopt(self, weights: Weights | None) -> None:
        if weights is None:
            self._published = self._unloaded = None
            self._engine.unload()
            return
        config, tensors = weights.config(), weights.tensors()
        flat = torch.cat([tensor.flatten() for tensor in tensors.values()]).cpu()  # one wait
        # The values are compared, and not the version, so that no change can go unnoticed.
        if self._published and self._published[0] == config and flat.equal(self._published[1]):
            return
        parts = flat.split([tensor.numel() for tensor in tensors.values()])
        named = zip(tensors.items(), parts, strict=True)
        self._unloaded = {name: part.view(tensor.shape) for (name, tensor), part in named}
        self._published = config, flat

    def _generate(
        self, requests: Sequence[Request], on_done: OnDone, stop: Callable[[], bool]
    ) -> None:
        replica = self._engine.replica
        shares = replica.all_gather(list(requests))
        start = sum(map(len, shares[: replica.rank]))

        def keep_this_ranks(index: int, completion: Completion) -> None:
            if 0 <= index - start < len(requests):
                on_done(index - start, completion)

        with self._engine.awake():
            if self._published and self._unloaded:
                self._engine.load(self._published[0], self._unloaded)
                self._unloaded = None
            merged = [request for share in shares for request in share]
            self._engine.sample(merged, keep_this_ranks, stop)

    def _on_any_rank(self, flag: bool) -> bool:
        return self._engine.replica.any(flag)
