"""Sampling from the hybrid engine's training weights, with nothing to copy or keep in step.

DeepSpeed's own `HybridEngineRollout` draws every row from one random stream, so its samples would
depend on how the batch is split over ranks. This loop gives each sample its own.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import replace

import torch
from torch import Tensor, nn

from egrsd_ds.models.activations import layer_bytes
from egrsd_ds.models.free_memory import free_bytes
from egrsd_ds.models.heap import trim_heap
from egrsd_ds.models.lora import LoraAdapter
from egrsd_ds.models.output_layer import UseHead
from egrsd_ds.models.packing import FILLER, pack
from egrsd_ds.models.policy import Policy
from egrsd_ds.models.sharding import is_sharded, unsharded, unsharded_bytes
from egrsd_ds.models.trainable import ModelWeights, Trainable, Weights
from egrsd_ds.rollout.arrivals import Arrivals
from egrsd_ds.rollout.colocated import ColocatedSampler
from egrsd_ds.rollout.decoding import PREFILL_TOKENS, Decoder
from egrsd_ds.rollout.lockstep import LockstepDecoder
from egrsd_ds.rollout.norms import RmsNorm, lean_norms, rms_norms
from egrsd_ds.rollout.protocol import Advance, OnDone, Request, no_episodes
from egrsd_ds.rollout.scratch import Scratch, decoding_head, lean_layers, sibling_layers
from egrsd_ds.rollout.shelf import Shelf
from egrsd_ds.rollout.stages import CacheBudget, decode_in_stages
from egrsd_ds.world import World

CACHE_SHARE = {"cpu": 0.25, "cuda": 0.7}  # of the memory that is free
_SHELF_SHARE = 0.25  # of the cache's memory, which its slots leave to episodes between two turns
FEW_TOKENS = 8  # ZeRO-3 gathers for so many no more often than for the rest of a step


def cache_room(free: float, device: str, rows: int, longest: int, token_bytes: int) -> float:
    """The cache's part of the free memory. On a GPU the rest may not hold the prompts' pass."""
    prefill = prefill_tokens(device, rows, longest) * token_bytes * (device == "cuda")
    return CACHE_SHARE[device] * max(free - prefill, 0)


def can_unshard(weights: float, free: float, device: str, row: float) -> bool:
    """Whether the whole weights leave half of the free memory, and the cache its longest row."""
    return weights <= free / 2 and row <= CACHE_SHARE[device] * (free - weights) / 2


def prefill_tokens(device: str, rows: int, longest: int) -> int:
    """The most that one pass over prompts has."""
    return min(max(longest, PREFILL_TOKENS[device]), rows * longest)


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
        self._published = trainable.student() if trainable else None
        self._shelf = Shelf()
        self._holding: ExitStack | None = None  # the published weights, during `wait`

    def publish(self, weights: Weights | ModelWeights | None, version: int) -> None:
        self._shelf.limit(0)
        super().publish(weights, version)

    def wait(self, stop: Callable[[], bool] = bool, advance: Advance = no_episodes) -> None:
        if self._holding is not None:  # a future's callback is waiting for another
            return super().wait(stop, advance)
        try:
            with ExitStack() as self._holding:  # here, since it may take every rank, busy or not
                self._holding.enter_context(self._running(self._published))
                super().wait(stop, advance)
        finally:
            self._holding = None
            self._shelf.limit(0)  # the trainer needs the memory, and will change the weights

    def _adopt(self, weights: Weights | ModelWeights | None) -> None:
        if self._holding is not None:
            self._holding.close()
        if self._alone:
            if isinstance(self._trainable, LoraAdapter):
                self._trainable.remove()
            self._trainable = None
            vars(self).pop("_siblings", None)  # the layers change
            if weights is not None:
                assert isinstance(weights, Weights), "another model needs a sampler of its own"
                weights = self._trainable = LoraAdapter.from_weights(self._policy, weights)
        self._published = weights
        if self._holding is not None:
            self._holding.enter_context(self._running(weights))

    def _on_any_rank(self, flag: bool) -> bool:
        # Under ZeRO-3 each pass gathers weights from every rank, so they all pass in step.
        return self._world.any(flag) if self._sharded else flag

    @torch.no_grad()
    def _generate(
        self,
        requests: Sequence[Request],
        on_done: OnDone,
        stop: Callable[[], bool],
        arrivals: Arrivals,
    ) -> None:
        waiting, indices = dict(enumerate(requests)), itertools.count(len(requests))

        def decode_alike(first: Request, *, adapted: bool) -> None:
            """All that are sampled as `first` is, with those that arrive meanwhile."""

            def is_alike(request: Request) -> bool:
                return (request.base, request.params) == (first.base, first.params)

            def admit(request: Request) -> Request:
                places.append(next(indices))
                return request

            places = [index for index, request in waiting.items() if is_alike(request)]
            batch = [waiting.pop(index) for index in places]
            # Under ZeRO-3 a rank that waited for its tools would hold up the others' passes.
            joining = arrivals.only(is_alike).through(admit)
            joining = joining.unawaited(lambda: waiting or self._sharded)
            self._decode(
                batch, lambda at, x: on_done(places[at], x), stop, joining, adapted=adapted
            )

        for base in (False, True):
            own = [request for request in waiting.values() if request.base == base]
            if not self._on_any_rank(bool(own)):
                continue
            weights = None if base else self._published
            running = nullcontext() if weights is self._published else self._running(weights)
            with running, self._gathered_once(own) as is_gathered:
                while True:
                    if first := next((x for x in waiting.values() if x.base == base), None):
                        decode_alike(first, adapted=weights is not None)
                        continue
                    if self._on_any_rank(False):
                        self._policy.run(pack([FILLER], self._policy.device), lambda head, x: None)
                        arrived = None if base or stop() else arrivals.take(bool, False)
                    elif is_gathered and not (base or waiting or stop()):
                        # Another gather would wait for all ranks, so these episodes end now.
                        if (arrived := arrivals.take(bool, True)) is None:
                            break
                    else:
                        break
                    waiting |= {next(indices): request for request in arrived or ()}

    @contextmanager
    def _gathered_once(self, requests: Sequence[Request]) -> Iterator[bool]:
        """Under ZeRO-3, where every rank has room, let each decode by itself from whole weights."""
        policy, world = self._policy, self._world
        if not (self._sharded and world.any(any(x.max_tokens > FEW_TOKENS for x in requests))):
            yield False
            return
        longest = max((max(x.longest, x.grows_to) for x in requests), default=0)
        row = longest * policy.cache_bytes[0] + policy.cache_bytes[1]
        free = free_bytes(policy.device, world.local_size)
        if world.any(not can_unshard(unsharded_bytes(policy), free, policy.device.type, row)):
            yield False
            return
        with unsharded(policy, policy.layers()):
            self._sharded = False
            try:
                yield True
            finally:
                self._sharded = True

    def _running(self, weights: Weights | ModelWeights | None) -> AbstractContextManager[None]:
        if self._trainable is None or weights is self._trainable.student():
            return nullcontext()
        if weights is None:
            return self._trainable.as_base()
        return self._trainable.holding(weights)

    def _decode(
        self,
        requests: Sequence[Request],
        on_done: OnDone,
        stop: Callable[[], bool],
        arrivals: Arrivals,
        *,
        adapted: bool,
    ) -> None:
        packed = functools.partial(Decoder, shelf=self._shelf)
        kind = packed if self._policy.packed_path else LockstepDecoder
        with ExitStack() as stack:
            budget, logits = self._prepare(requests, arrivals.expected(), stack, adapted=adapted)

            def decode(
                part: Sequence[Request], slots: int, hand_over: OnDone, joining: Arrivals
            ) -> None:
                decoder = kind(
                    self._policy,
                    part,
                    requests[0].params,
                    self._end_tokens,
                    slots,
                    before_pass=lambda: self._on_any_rank(True),
                    logits=logits,
                )
                decoder.run(hand_over, stop, joining)

            decode_in_stages(requests, budget, decode, on_done, arrivals)

    @functools.cached_property
    def _siblings(self) -> list[list[nn.Module]]:
        return sibling_layers(self._policy)

    @functools.cached_property
    def _norms(self) -> dict[nn.Module, RmsNorm]:
        return rms_norms(self._policy)

    def _prepare(
        self, requests: Sequence[Request], expected: int, stack: ExitStack, *, adapted: bool
    ) -> tuple[CacheBudget, UseHead[Tensor]]:
        """Share the free memory out: to the cache and the shelf, then to copies of the weights."""
        device, (per_token, per_row) = self._policy.device, self._policy.cache_bytes
        if device.type == "cpu":
            trim_heap()
        free = free_bytes(device, self._world.local_size) + self._shelf.bytes
        episodes = len(requests) + expected
        longest = max(max(request.longest, request.grows_to) for request in requests)
        rows, row, shelf = min(self._max_rows, episodes), longest * per_token + per_row, 0.0
        token_bytes = layer_bytes(self._policy.config, self._policy.dtype.itemsize)
        room = int(cache_room(free, device.type, rows, longest, token_bytes))
        has_turns = self._shelf.capacity or any(request.grows_to for request in requests)
        # A recurrent layer cannot go on from keys, for the same reason as it shares no prompt.
        if self._policy.shares_prompts and has_turns:
            wanted = max(episodes * longest * per_token, self._shelf.capacity)
            shelf = min(wanted, max(room - rows * row, _SHELF_SHARE * room), max(room - row, 0))
        self._shelf.limit(shelf)
        budget = CacheBudget(room - shelf, per_token, per_row, self._max_rows)
        if self._sharded:
            return budget, decoding_head(None)
        spare = free - shelf - min(rows * row, budget.bytes)
        tokens = sum(request.max_tokens for request in requests)
        scratch = Scratch(rows, tokens // min(rows, len(requests)), spare)
        copied = stack.enter_context(lean_layers(self._siblings, scratch, adapted=adapted))
        stack.enter_context(lean_norms(self._norms))
        return budget, decoding_head(replace(scratch, spare=spare - 2 * copied))
