"""Sampling from the hybrid engine's training weights, with nothing to copy or keep in step.

DeepSpeed's own `HybridEngineRollout` draws every row from one random stream, so its samples would
depend on how the batch is split over ranks. This loop gives each sample its own.
"""

import functools
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import replace

import torch
from torch import Tensor, nn

from egrsd_ds.models.free_memory import free_bytes
from egrsd_ds.models.heap import trim_heap
from egrsd_ds.models.lora import LoraAdapter
from egrsd_ds.models.output_layer import UseHead
from egrsd_ds.models.packing import FILLER, pack
from egrsd_ds.models.policy import Policy
from egrsd_ds.models.sharding import is_sharded
from egrsd_ds.models.trainable import Trainable, Weights
from egrsd_ds.rollout.colocated import ColocatedSampler
from egrsd_ds.rollout.decoding import Decoder
from egrsd_ds.rollout.lockstep import LockstepDecoder
from egrsd_ds.rollout.norms import RmsNorm, lean_norms, rms_norms
from egrsd_ds.rollout.protocol import OnDone, Request, SamplingParams
from egrsd_ds.rollout.scratch import Scratch, decoding_head, lean_layers, sibling_layers
from egrsd_ds.rollout.stages import CacheBudget, decode_in_stages
from egrsd_ds.world import World

CACHE_SHARE = {"cpu": 0.25, "cuda": 0.7}  # of the memory that is free


class HybridSampler(ColocatedSampler):
    """A `Sampler` that decodes on `policy` itself.

    `trainable` is the part of that policy which a trainer updates. Publishing it copies nothing.
    With None, the policy is this sampler's alone, and each published adapter is put into it.
    """

    name = "hybrid"

    def __init__(
        self,
        policy: Policy,
        trainable: Trainable | None,
        world: World,
        end_tokens: Sequence[int],
        max_rows: int,
    ) -> None:
        super().__init__()
        self._policy, self._trainable, self._world = policy, trainable, world
        self._end_tokens, self._max_rows = frozenset(end_tokens), max_rows
        self._sharded, self._alone = is_sharded(policy), trainable is None
        self._published: Weights | None = trainable

    def _adopt(self, weights: Weights | None) -> None:
        if self._alone:
            if isinstance(self._trainable, LoraAdapter):
                self._trainable.remove()
            self._trainable = None
            vars(self).pop("_siblings", None)  # the layers change
            if weights is not None:
                weights = self._trainable = LoraAdapter.from_weights(self._policy, weights)
        self._published = weights

    def _on_any_rank(self, flag: bool) -> bool:
        # Under ZeRO-3 each pass gathers weights from every rank, so they all pass in step.
        return self._world.any(flag) if self._sharded else flag

    @torch.no_grad()
    def _generate(
        self, requests: Sequence[Request], on_done: OnDone, stop: Callable[[], bool]
    ) -> None:
        for base in (False, True):
            batches: dict[SamplingParams, dict[int, Request]] = defaultdict(dict)
            for index, request in enumerate(requests):
                if request.base == base:
                    batches[request.params][index] = request
            if not self._on_any_rank(bool(batches)):
                continue
            weights = None if base else self._published
            with self._running(weights):
                for params, batch in batches.items():
                    self._decode(batch, params, on_done, stop, adapted=weights is not None)
                while self._on_any_rank(False):
                    self._policy.run(pack([FILLER], self._policy.device), lambda head, hidden: None)

    def _running(self, weights: Weights | None) -> AbstractContextManager[None]:
        if self._trainable is None or weights is self._trainable:
            return nullcontext()
        if weights is None:
            return self._trainable.as_base()
        return self._trainable.holding(weights.tensors())

    def _decode(
        self,
        batch: Mapping[int, Request],
        params: SamplingParams,
        on_done: OnDone,
        stop: Callable[[], bool],
        *,
        adapted: bool,
    ) -> None:
        indices, requests = list(batch), list(batch.values())
        kind = Decoder if self._policy.packed_path else LockstepDecoder
        with ExitStack() as stack:
            budget, logits = self._prepare(requests, stack, adapted=adapted)

            def decode(part: Sequence[Request], slots: int, hand_over: OnDone) -> None:
                decoder = kind(
                    self._policy,
                    part,
                    params,
                    self._end_tokens,
                    slots,
                    before_pass=lambda: self._on_any_rank(True),
                    logits=logits,
                )
                decoder.run(hand_over, stop)

            decode_in_stages(requests, budget, decode, lambda at, done: on_done(indices[at], done))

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
