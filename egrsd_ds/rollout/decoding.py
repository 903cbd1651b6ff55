"""Continuous batching: finished rows leave, and waiting requests take their slots."""

import itertools
from collections import deque
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from egrsd_ds.models.kv_cache import KVCache
from egrsd_ds.models.output_layer import UseHead
from egrsd_ds.models.packing import pack
from egrsd_ds.models.policy import Policy
from egrsd_ds.rollout.arrivals import NO_ARRIVALS, Arrivals
from egrsd_ds.rollout.protocol import Completion, OnDone, Request, SamplingParams
from egrsd_ds.rollout.replay import Replayer
from egrsd_ds.rollout.sampling import UNIFORMS_PER_TOKEN, kept_tokens, sample
from egrsd_ds.rollout.shelf import Shelf

# Steps between looks at the sampled tokens. Each look waits for a GPU and costs nothing on CPU.
STEPS_PER_LOOK = {"cpu": 1, "cuda": 8}
PREFILL_TOKENS = {"cpu": 2048, "cuda": 16384}
_CACHED_PER_TOKEN = 8  # a prefill copies the earlier keys, of which so many count as one token


@dataclass
class Row:
    index: int
    request: Request
    tokens: list[int] = field(default_factory=list)
    logprobs: list[float] = field(default_factory=list)
    kept: list[np.ndarray] = field(default_factory=list)  # for each token, if they are asked for

    def __post_init__(self) -> None:
        self.stream = np.random.default_rng(self.request.seed)
        self.stream.random((self.request.drawn, UNIFORMS_PER_TOKEN), np.float32)

    @property
    def position(self) -> int:
        """Of the token that goes in next. The cache holds all before it."""
        return len(self.request.prompt) + len(self.tokens) - 1

    @property
    def last_token(self) -> int:
        return (self.tokens or self.request.prompt)[-1]

    @property
    def left(self) -> int:
        return self.request.max_tokens - len(self.tokens)

    def completion(self, end_tokens: Collection[int]) -> Completion | None:
        """None while it is still running."""
        finished = self.tokens[-1] in end_tokens
        if finished or self.left == 0:
            kept = np.stack(self.kept) if self.kept else None
            return Completion(tuple(self.tokens), tuple(self.logprobs), finished, kept)
        return None


class Decoder:
    """One call's rows and cache. `before_pass` runs ahead of every forward pass.

    A `shelf` gets the keys of the requests that may grow, and gives them to their next turns.
    """

    def __init__(
        self,
        policy: Policy,
        requests: Sequence[Request],
        params: SamplingParams,
        end_tokens: Collection[int],
        slots: int,
        before_pass: Callable[[], object],
        logits: UseHead[Tensor],
        shelf: Shelf | None = None,
    ) -> None:
        self._policy, self._params, self._end_tokens = policy, params, end_tokens
        self._slots, self._before_pass, self._shelf = slots, before_pass, shelf or Shelf()
        self._waiting, self._indices = deque(enumerate(requests)), itertools.count(len(requests))
        self._rows: list[Row] = []  # a row's place here is its slot in the cache
        self._cache = KVCache(slots, max(request.longest for request in requests))
        self.replayer = Replayer(policy, self._cache, logits)

    def run(
        self, on_done: OnDone, stop: Callable[[], bool], arrivals: Arrivals = NO_ARRIVALS
    ) -> None:
        while not stop():
            arrived = arrivals.take(bool, not (self._waiting or self._rows))
            for request in arrived or ():
                self._waiting.append((next(self._indices), request))
                self._cache.longest = max(self._cache.longest, request.longest)
            if not (self._waiting or self._rows):
                if arrived is None:
                    return
                continue
            # Each refill is a pass of its own, so let a few slots come free if they are needed.
            wanted = min(len(self._waiting), max(self._slots // 8, 1))
            if self._waiting and self._slots - len(self._rows) >= wanted:
                self._admit()
            self._decode(arrivals.expected())
            self._retire(on_done)

    def _admit(self) -> None:
        """Fill the free slots. A prompt that several rows share goes through the model once."""
        # A running row still has its prompt's keys, but its recurrent state has moved on.
        running = [] if self._cache.states.stores() else self._rows
        holders = {row.request.prompt: slot for slot, row in enumerate(running)}
        group: dict[int, int] = {}  # for each slot, the tokens that it has already
        sources, targets, tokens = [], [], 0
        while self._waiting and len(self._rows) < self._slots:
            index, request = self._waiting.popleft()
            slot = len(self._rows)
            self._rows.append(Row(index, request))
            shelved = self._shelf.take(request)
            if (holder := holders.setdefault(request.prompt, slot)) != slot:
                sources.append(holder)
                targets.append(slot)
                continue
            cached = len(shelved.tokens) if shelved else 0
            if shelved:
                self._cache.write(slot, shelved.layers)
            if len(request.prompt) == 1:
                self._cache.clear(slot)
            elif cached < len(request.prompt) - 1:
                cost = len(request.prompt) - cached + cached // _CACHED_PER_TOKEN
                if tokens + cost > PREFILL_TOKENS[self._policy.device.type]:
                    self._prefill(group)
                    group, tokens = {}, 0
                group[slot] = cached
                tokens += cost
        self._prefill(group)
        self._cache.copy(sources, targets, self._horizon(targets))

    def _prefill(self, cached: dict[int, int]) -> None:
        if not cached:
            return
        device, slots = self._policy.device, list(cached)
        pairs = [(self._rows[slot].request.prompt[:-1], ()) for slot in slots]
        packed = pack(pairs, device, cached=list(cached.values()))
        rows = torch.from_numpy(np.repeat(slots, packed.lengths)).to(device)
        horizon = self._horizon(slots)
        self._cache.aim(rows, packed.positions[0], horizon, decoding=False, owners=slots)
        self._before_pass()
        self._policy.run(packed, lambda head, hidden: None, self._cache)

    def _decode(self, expected: int) -> None:
        rows, device = self._rows, self._policy.device
        steps = min(STEPS_PER_LOOK[device.type], *(row.left for row in rows))
        draws = [row.stream.random((steps, UNIFORMS_PER_TOKEN), np.float32) for row in rows]
        uniforms = torch.from_numpy(np.stack(draws, 1)).to(device)
        tokens, positions = torch.tensor(
            [[row.last_token for row in rows], [row.position for row in rows]], device=device
        )
        horizon = self._horizon(range(len(rows)))
        # With spare rows for the episodes that will come back, a recording outlasts their return.
        width = self._slots if self._waiting else min(len(rows) + expected, self._slots)
        left = max(row.left for row in rows) + (
            self._waiting[0][1].max_tokens if self._waiting else 0
        )
        sampled, logprobs, kept = [], [], []
        for step in range(steps):
            self._before_pass()
            logits = self.replayer.next_logits(
                tokens, positions, horizon + step + 1, width=width, left=left - step
            )
            tokens, logprob = sample(logits, uniforms[step], self._params)
            positions = positions + 1
            sampled.append(tokens)
            logprobs.append(logprob)
            if self._params.masks:
                kept.append(kept_tokens(logits, self._params))
        by_row = (torch.stack(column, 1).tolist() for column in (sampled, logprobs))
        masks = torch.stack(kept, 1).int().cpu().numpy() if kept else [()] * len(rows)
        for row, mask, new, scores in zip(rows, masks, *by_row, strict=True):
            count = next((at + 1 for at, t in enumerate(new) if t in self._end_tokens), steps)
            row.tokens += new[:count]
            row.logprobs += scores[:count]
            row.kept += list(mask[:count])

    def _retire(self, on_done: OnDone) -> None:
        """Hand over the finished rows, and move the last running ones into their slots."""
        rows, done = self._rows, set()
        for slot, row in enumerate(rows):
            if completion := row.completion(self._end_tokens):
                done.add(slot)
                if row.request.grows_to:
                    tokens = row.request.prompt + completion.tokens[:-1]
                    self._shelf.put(tokens, row.request.base, self._cache.read(slot, len(tokens)))
                on_done(row.index, completion)
        running = len(rows) - len(done)
        holes = sorted(slot for slot in done if slot < running)
        movers = [slot for slot in range(running, len(rows)) if slot not in done]
        self._cache.copy(movers, holes, self._horizon(movers))
        for hole, mover in zip(holes, movers, strict=True):
            rows[hole] = rows[mover]
        del rows[running:]

    def _horizon(self, slots: Sequence[int]) -> int:
        return max((self._rows[slot].position for slot in slots), default=0)
