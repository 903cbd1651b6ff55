"""How ZeRO has divided trained parameters among the ranks, for other sets of the same shapes.

A rank *keeps* each parameter whole, or under stage 3 a shard of it. It *owns* the entries that its
optimizer updates: one run of each flattened parameter, which may be empty. So a set of weights of
which each rank holds only its own pieces takes no more memory than one copy over all ranks.
"""

from collections.abc import Mapping

import torch
import torch.distributed as dist
from torch import Tensor, nn

from egrsd_ds.internals import deepspeed as deepspeed_internals
from egrsd_ds.world import World

Kept = Mapping[str, Tensor]  # for each parameter, a tensor like the one that this rank keeps
Pieces = Mapping[str, Tensor]  # flat, for each parameter of which this rank owns any entry


class Partition:
    """Of parameters that DeepSpeed has wrapped, under any stage."""

    def __init__(self, parameters: Mapping[str, nn.Parameter], world: World) -> None:
        self._parameters, self._world = parameters, world
        self._split = any(map(deepspeed_internals.is_partitioned, parameters.values()))
        self.shapes = {k: deepspeed_internals.whole_shape(x) for k, x in parameters.items()}
        spans = {name: deepspeed_internals.owned_span(x) for name, x in parameters.items()}
        self.spans = {name: span for name, span in spans.items() if span.stop > span.start}
        self._of_each_rank = [] if self._split or world.size == 1 else world.all_gather(self.spans)

    def kept(self) -> Kept:
        """The memory that the model runs on now."""
        return {name: self._holder(weight).data for name, weight in self._parameters.items()}

    def run_on(self, kept: Kept) -> None:
        """Point the model at other memory. Nothing is copied, and no pass may be under way."""
        self.release()
        for name, weight in self._parameters.items():
            self._holder(weight).data = kept[name]

    def pieces(self, kept: Kept) -> Pieces:
        """Views of the entries that this rank owns."""
        if self._split:
            return {name: kept[name][: x.stop - x.start] for name, x in self.spans.items()}
        return {name: kept[name].view(-1)[span] for name, span in self.spans.items()}

    def masters(self, moment: str | None = None) -> Pieces:
        """Views of the optimizer's fp32 copy of the student, or of one of Adam's moments."""
        state = deepspeed_internals.owned_state
        return {
            name: state(self._parameters[name], moment).detach()[: span.stop - span.start]
            for name, span in self.spans.items()
        }

    def spread(self, pieces: Pieces, kept: Kept) -> None:
        """Fill `kept` from every rank's `pieces`. All ranks must call this."""
        self.release()
        for name, own in self.pieces(kept).items():
            own.copy_(pieces[name])
        for rank, spans in enumerate(self._of_each_rank):
            for name, span in spans.items():
                dist.broadcast(kept[name].view(-1)[span], rank)

    def release(self) -> None:
        """ZeRO-3 keeps some parameters whole between passes, and may still be fetching others."""
        if self._split:
            deepspeed_internals.release_gathered(next(iter(self._parameters.values())))

    def _holder(self, weight: Tensor) -> Tensor:
        return deepspeed_internals.shard_of(weight) if self._split else weight


def cloned(kept: Kept) -> Kept:
    """A copy on the same device, and pinned where offloading has pinned the original."""
    return {
        name: torch.empty_like(x, pin_memory=x.is_cpu and x.is_pinned()).copy_(x)
        for name, x in kept.items()
    }


def on_host(pieces: Pieces) -> Pieces:
    """A copy in main memory."""
    return {name: piece.to("cpu", copy=True) for name, piece in pieces.items()}
