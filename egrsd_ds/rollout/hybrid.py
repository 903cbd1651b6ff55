"""Sampling from the hybrid engine's training weights, with nothing to copy or keep in step.

DeepSpeed's own `HybridEngineRollout` draws every row from one random stream, so its samples would
depend on how the batch is split over ranks. This loop gives each sample its own.
"""

import functools
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace

import torch
from torch import Tensor, nn

from egrsd_ds.models.free_memory import free_bytes
from egrsd_ds.models.heap import trim_heap
from egrsd_ds.models.lora import Adapters
from egrsd_ds.models.output_layer import UseHead
from egrsd_ds.models.packing import FILLER, pack
from egrsd_ds.models.policy import Policy
from egrsd_ds.models.sharding import is_sharded
from egrsd_ds.rollout.decoding import Decoder
from egrsd_ds.rollout.lockstep import LockstepDecoder
from egrsd_ds.rollout.norms import RmsNorm, lean_norms, rms_norms
from egrsd_ds.rollout.protocol import OnDone, Request, SamplingParams
from egrsd_ds.rollout.scratch import Scratch, decoding_head, lean_layers, sibling_layers
from egrsd_ds.rollout.stages import CacheBudget, decode_in_stages
from egrsd_ds.world import World

CACHE_SHARE = {"cpu": 0.25, "cuda": 0.7}  # of the memory that is free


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
        params: SamplingParams,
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
                budget, logits = self._prepare(requests, stack, adapted=not base)
                kind = Decoder if self._policy.packed_path else LockstepDecoder

                def decode(part: Sequence[Request], slots: int, hand_over: OnDone) -> None:
                    decoder = kind(
                        self._policy,
                        part,
                        params,
                        self._end_tokens,
                        slots,
                        before_pass=lambda: others_busy(True),
                        logits=logits,
                    )
                    decoder.run(hand_over, stop)

                decode_in_stages(requests, budget, decode, on_done)
            while others_busy(False):
                self._policy.run(pack([FILLER], self._policy.device), lambda head, hidden: None)

    @functools.cached_property
    def _siblings(self) -> list[list[nn.Module]]:
        return sibling_layers(self._policy)

    @functools.cached_property
    def _norms(self) -> dict[nn.Module, RmsNorm]:
        return rms_norms(self._policy)

    def _prepare(
        self, requests: Sequence[Request], stack: ExitStack, *, adapted: bool
    ) -> tuple[CacheBudget, UseHead[Tensor]]:
        """Share the free memory out: first to the cache, then to scratch copies of the weights."""
        device, (per_token, per_row) = self._policy.device, self._policy.cache_bytes
        if device.type == "cpu":
            trim_heap()
        free = free_bytes(device, self._world.local_size)
        budget = CacheBudget(CACHE_SHARE[device.type] * free, per_token, per_row, self._max_rows)
        if self._sharded:
            return budget, decoding_head(None)
        rows = min(self._max_rows, len(requests))
        longest = max(len(request.prompt) + request.max_tokens for request in requests)
        spare = free - min(rows * (longest * per_token + per_row), budget.bytes)
        scratch = Scratch(rows, sum(request.max_tokens for request in requests) // rows, spare)
        copied = stack.enter_context(lean_layers(self._siblings, scratch, adapted=adapted))
        stack.enter_context(lean_norms(self._norms))
        return budget, decoding_head(replace(scratch, spare=spare - 2 * copied))
