"""Sequences laid end to end, with no padding."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

Pair = tuple[Sequence[int], Sequence[int]]  # a prompt and its response

# A rank with nothing to do runs this, since ZeRO needs every rank in each pass.
FILLER: Pair = ((0,), (0,))


class Reader(Protocol):
    """What must be known of a model to pack sequences for it."""

    @property
    def device(self) -> torch.device: ...

    @property
    def pads(self) -> bool:
        """Whether each sequence of a pass costs as much as the longest."""

    @property
    def shares_prompts(self) -> bool: ...


@dataclass(frozen=True)
class Packed:
    """T input tokens, of which N predict a token that is scored."""

    ids: Tensor  # [1, T]
    positions: Tensor  # [1, T], from 0 in each sequence
    boundaries: Tensor  # [sequences + 1], int32: where each starts, then T
    lengths: tuple[int, ...]  # the same on the host, so that attention never waits for the device
    scored: Tensor  # [N] indices into T
    tokens: Tensor  # [N], the tokens that those predict
    remaining: Tensor  # [N], tokens that follow each one in its turn
    counts: tuple[int, ...]  # scored tokens in each sequence
    # For each sequence that leaves its prompt out: the one that has it, and how many tokens.
    borrowed: Mapping[int, tuple[int, int]] = field(default_factory=dict)
    key_boundaries: Tensor | None = None  # as `boundaries`, with the borrowed tokens put back
    # If a cache has the start of some sequences: each one's length with that. Else it is empty.
    key_lengths: tuple[int, ...] = ()

    def with_borrowed(self, x: Tensor) -> list[Tensor]:
        """Each sequence's keys or values, from `x` [1, heads, T, d], with its whole prompt."""
        pieces = list(x.split(self.key_lengths or self.lengths, dim=2))
        prefixes = {at: pieces[at][:, :, :count] for at, count in set(self.borrowed.values())}
        for at, (holder, _) in self.borrowed.items():
            pieces[at] = torch.cat([prefixes[holder], pieces[at]], dim=2)
        return pieces

    def end_to_end(self) -> tuple[dict[str, Any], Tensor]:
        """A model's arguments for the packed path, and the scored places in its output."""
        return {"input_ids": self.ids, "position_ids": self.positions}, self.scored

    def padded(self) -> tuple[dict[str, Any], Tensor]:
        """The same for the general path: a row for each sequence, with its last token repeated."""
        width, (starts, ends) = max(self.lengths), (self.boundaries[:-1], self.boundaries[1:])
        columns = torch.arange(width, device=self.ids.device)
        ids = self.ids[0, torch.minimum(starts[:, None] + columns, ends[:, None] - 1)]
        rows = torch.bucketize(self.scored, ends, right=True)
        return {"input_ids": ids}, rows * width + self.positions[0, self.scored]


def pack(
    pairs: Sequence[Pair],
    device: torch.device,
    *,
    loss_masks: Sequence[Sequence[bool]] | None = None,
    share: bool = False,
    cached: Sequence[int] = (),
) -> Packed:
    """Pack prompts with their responses. A last token predicts nothing, so it is not input.

    `loss_masks` say which tokens of each response are scored; by default, all. With `share`, a
    prompt that came before is left out, but for its last token. Or else `cached` says how many
    tokens at the start of each prompt are left out, since a cache has their keys.
    """
    holders: dict[tuple[int, ...], int] = {}
    borrowed = {
        at: (holder, len(prompt) - 1)
        for at, (prompt, _) in enumerate(pairs if share else ())
        if (holder := holders.setdefault(tuple(prompt), at)) != at and len(prompt) > 1
    }
    skipped = cached or [borrowed[at][1] if at in borrowed else 0 for at in range(len(pairs))]
    wholes = [[*prompt, *completion[:-1]] for prompt, completion in pairs]
    inputs = [whole[start:] for whole, start in zip(wholes, skipped, strict=True)]
    lengths = tuple(map(len, inputs))
    masks = [np.ones(len(response), bool) for _, response in pairs]
    if loss_masks is not None:
        masks = [np.array(mask, bool) for mask in loss_masks]
    ends = list(itertools.accumulate(lengths))

    def joined(parts: Any) -> Tensor:
        return torch.from_numpy(np.concatenate(list(parts)).astype(np.int64)).to(device)

    def bounds(sizes: Any) -> Tensor:
        return torch.tensor([0, *itertools.accumulate(sizes)], dtype=torch.int32, device=device)

    return Packed(
        ids=joined(inputs)[None],
        positions=joined(map(np.arange, skipped, map(len, wholes)))[None],
        boundaries=bounds(lengths),
        lengths=lengths,
        scored=joined(np.arange(end - len(m), end)[m] for end, m in zip(ends, masks, strict=True)),
        tokens=joined(np.array(y)[mask] for (_, y), mask in zip(pairs, masks, strict=True)),
        remaining=joined(map(_left_in_turn, masks)),
        counts=tuple(int(mask.sum()) for mask in masks),
        borrowed=borrowed,
        key_boundaries=bounds(map(len, wholes)) if any(skipped) else None,
        key_lengths=tuple(map(len, wholes)) if any(cached) else (),
    )


def _left_in_turn(mask: np.ndarray) -> np.ndarray:
    """For each scored token, how many follow it before the next token that is not scored."""
    scored, breaks = np.flatnonzero(mask), np.flatnonzero(np.append(~mask, True))
    return breaks[np.searchsorted(breaks, scored)] - scored - 1
