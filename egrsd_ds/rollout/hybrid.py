"""Sampling from the hybrid engine's training weights, with nothing to copy or keep in step.

DeepSpeed's own `HybridEngineRollout` draws every row from one random stream, so its samples would
depend on how the batch is split over ranks. This loop gives each sample its own.
"""

from collections.abc import Callable, Sequence
from contextlib import ExitStack

import psutil
import torch

from egrsd_ds.models.lora import Adapters
from egrsd_ds.models.packing import FILLER, pack
from egrsd_ds.models.policy import Policy
from egrsd_ds.models.sharding import is_sharded
from egrsd_ds.rollout.decoding import Decoder
from egrsd_ds.rollout.lockstep import LockstepDecoder
from egrsd_ds.rollout.protocol import Distribution, OnDone, Request
from egrsd_ds.rollout.scratch import folded
from egrsd_ds.world import World

CACHE_SHARE = {"cpu": 0.25, "cuda": 0.7}  # of a rank's memory on CPU, and of what is free on a GPU


class HybridSampler:
    name = "hybrid"

    def __init__(
        self,
        policy: Policy,
        adapters: Adapters | None,
        world: World,
        end_tokens: Sequence[int],
        max_rows: int,
    ) -> None:
        self._policy, self._adapters, self._world = policy, adapters, world
        self._end_tokens, self._max_rows = frozenset(end_tokens), max_rows
        self._sharded = is_sharded(policy)

    def generate(
        self,
        requests: Sequence[Request],
        distribution: Distribution,
        on_done: OnDone,
        *,
        base: bool = False,
        stop: Callable[[], bool] = bool,
    ) -> None:
        # Under ZeRO-3 each pass gathers weights from every rank, so they all pass in step.
        others_busy = self._world.any if self._sharded else bool
        with torch.no_grad(), ExitStack() as stack:
            if self._adapters is not None and base:
                stack.enter_context(self._adapters.using(None))
            if requests:
                slots = self._slots(requests)
                if self._adapters is not None and not (base or self._sharded):
                    stack.enter_context(folded(self._adapters, slots))
                decoder = Decoder if self._policy.packed_path else LockstepDecoder
                decoder(
                    self._policy,
                    requests,
                    distribution,
                    self._end_tokens,
                    slots,
                    before_pass=lambda: others_busy(True),
                ).run(on_done, stop)
            while others_busy(False):
                self._policy.run(pack([FILLER], self._policy.device), lambda head, hidden: None)

    def _slots(self, requests: Sequence[Request]) -> int:
        """As many rows as fit if all of them reach their full length."""
        device = self._policy.device
        if device.type == "cuda":
            idle = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
            memory = torch.cuda.mem_get_info(device)[0] + idle
        else:
            memory = psutil.virtual_memory().total // self._world.local_size
        longest = max(len(request.prompt) + request.max_tokens for request in requests)
        per_token, beside = self._policy.cache_bytes
        row = max(longest * per_token + beside, 1)
        fit = int(CACHE_SHARE[device.type] * memory / row)
        return max(min(fit, self._max_rows, len(requests)), 1)
