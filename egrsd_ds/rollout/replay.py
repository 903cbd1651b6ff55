"""Decoding steps with static shapes, recorded once and replayed while the shapes still serve.

A recording has a fixed number of rows and reads the cache up to a fixed horizon. Spare rows decode
into free slots, and the mask hides the spare positions.
"""

import functools
import logging
import re
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from egrsd_ds.errors import first_line
from egrsd_ds.models.kv_cache import KVCache
from egrsd_ds.models.output_layer import UseHead
from egrsd_ds.models.policy import Policy
from egrsd_ds.models.sharding import is_sharded
from egrsd_ds.rollout.recording import Unrecordable, record

logger = logging.getLogger(__name__)

# A recording costs several steps, so short completions get none, and they are kept apart.
_FIRST_STEPS, _STEPS_APART, _STEPS_LEFT = 8, 32, 48
_LEAST_LEAD = 256  # positions by which a recording's horizon is ahead
_MOST_CPU_ROWS = 32  # with more, the products hide Python's share
_SHRUNK = {"cpu": 0.75, "cuda": 0.5}  # with this share of its rows left, record anew
_TOLERANCE = {torch.float32: 1e-3, torch.bfloat16: 5e-2}  # relative to the logits' norm
_reported: set[tuple[str, str]] = set()


@dataclass
class _Recording:
    """It must not refer to its `Replayer`: in such a cycle the cache would outlive the call."""

    inputs: Tensor  # [2, rows]: tokens and positions
    horizon: int
    room: int  # of the cache, whose memory moves when it grows
    replay: Callable[[], Tensor]
    rows: int  # that were in use at the last step
    checked: bool = False


class Replayer:
    """One call's decoding steps. Whatever keeps a step from being replayed, it runs as it is."""

    def __init__(self, policy: Policy, cache: KVCache, logits: UseHead[Tensor]) -> None:
        self._policy, self._cache, self._logits = policy, cache, logits
        self._recording: _Recording | None = None
        self._wait = _FIRST_STEPS
        self.replayed = 0  # steps
        self.fallback_reason = ""
        if is_sharded(policy):
            self.fallback_reason = "the whole weights find no room, so ZeRO-3 moves them every step"
        elif policy.packed_path is not None and policy.packed_path.layer_types.recurrent:
            self.fallback_reason = "a recurrent layer cannot take the same step twice"

    def next_logits(
        self, tokens: Tensor, positions: Tensor, horizon: int, *, width: int, left: int
    ) -> Tensor:
        """As `Policy.next_logits` for the cache's first slots, valid until the next step.

        `horizon` exceeds every position. Up to `width` rows may run, for up to `left` more steps.
        """
        rows, own, room = len(tokens), self._recording, self._cache.room
        self._wait -= 1
        if own and (rows > own.inputs.shape[1] or horizon > own.horizon or own.room != room):
            own = self._recording = None
        if self._worth_recording(horizon, width, left):
            self._recording = own = None
            return self._record(tokens, positions, horizon, width)[:rows]
        if own is None:
            return self._eager(tokens, positions, horizon)
        own.inputs[0, :rows], own.inputs[1, :rows] = tokens, positions
        if rows < own.rows:  # or flash attention would go on reading the keys of those that left
            own.inputs[1, rows:] = 0
        own.rows = rows
        self.replayed += 1
        return (own.replay() if own.checked else self._checked(own))[:rows]

    def _worth_recording(self, horizon: int, width: int, left: int) -> bool:
        device, own = self._policy.device.type, self._recording
        if self._wait >= 0 or left < _STEPS_LEFT:
            return False
        if self.fallback_reason:
            _report(device, self.fallback_reason)
            return False
        if own is None:
            return device != "cpu" or width <= _MOST_CPU_ROWS
        fewer = width <= _SHRUNK[device] * own.inputs.shape[1]
        return fewer or 2 * self._ahead_of(horizon) <= own.horizon

    def _ahead_of(self, horizon: int) -> int:
        return min(horizon + max(horizon // 4, _LEAST_LEAD), self._cache.longest)

    def _eager(self, tokens: Tensor, positions: Tensor, horizon: int) -> Tensor:
        slots = torch.arange(len(tokens), device=tokens.device)
        self._cache.aim(slots, positions, horizon, decoding=True)
        return self._policy.next_logits(tokens, positions, self._cache, self._logits)

    def _record(self, tokens: Tensor, positions: Tensor, horizon: int, width: int) -> Tensor:
        inputs, ahead = tokens.new_zeros(2, width), self._ahead_of(horizon)
        inputs[0, : len(tokens)], inputs[1, : len(tokens)] = tokens, positions
        eager = functools.partial(self._eager, inputs[0], inputs[1], ahead)
        logits, self._wait = eager(), _STEPS_APART
        try:
            replay = record(eager, tokens.device)
            self._recording = _Recording(inputs, ahead, self._cache.room, replay, len(tokens))
        except Exception as error:  # a capture may fail in any kernel, or for lack of memory
            self._give_up(error)
        return logits

    def _checked(self, own: _Recording) -> Tensor:
        """The first replay, with other tokens than were recorded, is held to the step itself."""
        eager = functools.partial(self._eager, own.inputs[0], own.inputs[1], own.horizon)
        try:
            found = own.replay().clone()
        except Exception as error:
            self._give_up(error)
            return eager()
        expected = eager()  # last, so that the cache holds its keys
        allowed = expected > -1e4  # not the banned tokens
        distance, size = (x.where(allowed, 0).norm() for x in (found - expected, expected))
        own.checked = bool(distance <= _TOLERANCE[self._policy.dtype] * size)
        if not own.checked:
            self._give_up(Unrecordable("a replay gave other logits than the step itself"))
        return expected

    def _give_up(self, error: Exception) -> None:
        self._recording, self.fallback_reason = None, first_line(error)
        _report(self._policy.device.type, self.fallback_reason)


def _report(device: str, reason: str) -> None:
    """Once for each reason, whatever its figures. A CPU loses little, so it gives no warning."""
    if (kind := (device, re.sub(r"[\d.]+", "", reason))) not in _reported:
        _reported.add(kind)
        logger.log(
            logging.DEBUG if device == "cpu" else logging.WARNING,
            "The hybrid engine decodes without a CUDA graph, which can be many times slower. "
            "--rollout vllm does not need this graph.\nCause: %s",
            reason,
        )
