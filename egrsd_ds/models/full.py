"""Full weights as a `Trainable`: every parameter of a policy, and the sets that stand in for them.

The untrained model, the teacher and a snapshot are all run by the student's own modules. A set
that each step needs is *resident*: a rank keeps it as it keeps the student, so whole or under
ZeRO-3 in shards, and to run it only pointers change. Any other set is *parked*: each rank holds its
own pieces of it in main memory, and to run it they are spread over the student's memory.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from egrsd_ds.errors import UserError
from egrsd_ds.head.output import Head
from egrsd_ds.internals.deepspeed import whole_shape
from egrsd_ds.models.checkpoint_state import FORMAT_VERSION, PUBLISHED, SHARDS, model_files
from egrsd_ds.models.loading import release_towers
from egrsd_ds.models.model_files import ModelFiles, Stream, stored_tensors
from egrsd_ds.models.partition import Kept, Partition, Pieces, cloned, on_host
from egrsd_ds.models.policy import Policy
from egrsd_ds.models.shard_files import Piece, read_pieces, write_pieces
from egrsd_ds.models.sharding import gathered
from egrsd_ds.models.source import ModelSource
from egrsd_ds.models.storage import disk_use, require_room, require_shared
from egrsd_ds.models.trainable import MOMENTS, Optimizer
from egrsd_ds.tracking.staged_folder import StagedFolder
from egrsd_ds.world import World

# A tensor in the shards is named by one of these or a moment, a slash, and the parameter's name.
STUDENT, TEACHER = "student", "teacher"


@dataclass(frozen=True, eq=False)
class Parked:
    """`ModelWeights` of which each rank holds its own pieces in main memory."""

    owner: "FullWeights"
    pieces: Pieces

    def stream(self) -> Stream:
        with self.owner.holding(self):
            yield from self.owner.stream()


class FullWeights:
    """The `Trainable` that is the whole language model. Make it before DeepSpeed wraps the policy.

    `teacher` is "frozen", "ema" or "copy", or None if the model is not its own teacher. With
    `needs_base`, a term of the loss reads the untrained model.
    """

    checkpoint_format = FORMAT_VERSION
    shards_gradients = True

    def __init__(
        self,
        policy: Policy,
        source: ModelSource,
        world: World,
        *,
        teacher: str | None = None,
        needs_base: bool = False,
    ) -> None:
        _require_trainable_layers(policy)
        self._policy, self._world, self._schedule = policy, world, teacher
        self._base_is_resident = needs_base or teacher == "frozen"
        self._files = ModelFiles(policy, source, world)
        release_towers(policy)
        named = policy.model.named_parameters()
        self._parameters = {k: x.requires_grad_() for k, x in named if x.is_floating_point()}
        self._teacher: Kept | None = None  # if it moves
        self._average: Pieces = {}  # of a moving teacher, as exactly as it is known

    def parameters(self) -> dict[str, nn.Parameter]:
        return self._parameters

    def begin(self) -> None:
        self._partition = partition = Partition(self._parameters, self._world)
        self._student = self._running = partition.kept()
        self._base = cloned(self._student) if self._base_is_resident else self.snapshot()
        if self._schedule in ("ema", "copy"):
            self._teacher = cloned(self._student)
            self._average = partition.pieces(self._teacher)
            if self._schedule == "ema" and self._policy.dtype != torch.float32:
                self._average = {name: x.clone() for name, x in partition.masters().items()}

    def student(self) -> "FullWeights":
        return self

    def stream(self) -> Stream:
        self._partition.release()
        return stored_tensors(self._policy)

    def snapshot(self) -> Parked:
        return Parked(self, on_host(self._partition.pieces(self._student)))

    @contextmanager
    def holding(self, snapshot: Parked) -> Iterator[None]:
        # The optimizer's copy is no way back: in fp32 it is this very memory.
        earlier = self.snapshot()
        self._partition.spread(snapshot.pieces, self._student)
        try:
            with self._running_on(self._student):
                yield
        finally:
            self._partition.spread(earlier.pieces, self._student)

    def as_base(self) -> AbstractContextManager[None]:
        base = self._base
        return self.holding(base) if isinstance(base, Parked) else self._running_on(base)

    def as_teacher(self) -> AbstractContextManager[None]:
        return self.as_base() if self._teacher is None else self._running_on(self._teacher)

    def base_head(self) -> Head:
        assert not isinstance(self._base, Parked), "the student's memory would overwrite it"
        return self._head_of(self._base)

    def teacher_head(self) -> Head:
        return self.base_head() if self._teacher is None else self._head_of(self._teacher)

    def update_teacher(self, rate: float) -> None:
        """It follows the optimizer's fp32 student, since bf16 would round small steps away."""
        if not rate or self._teacher is None:
            return
        for name, master in self._partition.masters().items():
            average = self._average[name]
            if rate == 1:
                average.copy_(master)
            else:
                average.lerp_(master.to(average.device), rate)
        self._partition.spread(self._average, self._teacher)

    def check_storage(self, run: Path, checkpoints: int) -> None:
        count = sum(math.prod(whole_shape(weight)) for weight in self._parameters.values())
        itemsize, untrained = self._policy.dtype.itemsize, self._files.untrained_bytes
        use = disk_use(count, itemsize, self._schedule, untrained)
        require_shared(run, self._world)
        self._world.broadcast(lambda: require_room(run, checkpoints, use.checkpoint, use.model))

    def save(self, folder: StagedFolder, optimizer: Optimizer, step: int) -> None:
        write_pieces(folder, SHARDS, self._state(optimizer), self._world)
        self._files.write(folder, self.stream(), step)

    def restore(self, folder: Path, optimizer: Optimizer, updates: int) -> None:
        optimizer.count_updates(updates)
        self._world.together(lambda: read_pieces(folder / SHARDS, self._state(optimizer)))
        self._partition.spread(self._partition.masters(), self._student)
        if self._teacher is not None:
            self._partition.spread(self._average, self._teacher)

    def save_snapshot(
        self, folder: StagedFolder, snapshot: Parked, name: str = ""
    ) -> Mapping[str, Tensor]:
        write_pieces(
            folder, f"{PUBLISHED}/{name}", self._placed(STUDENT, snapshot.pieces), self._world
        )
        return {}

    def restore_snapshot(
        self, folder: Path, returned: Mapping[str, Tensor], name: str = ""
    ) -> Parked | None:
        if not self._world.broadcast((folder / PUBLISHED / name).is_dir):
            return None
        snapshot = self.snapshot()
        pieces = self._placed(STUDENT, snapshot.pieces)
        self._world.together(lambda: read_pieces(folder / PUBLISHED / name, pieces))
        return snapshot

    def output_files(self, state: Mapping[str, Any]) -> list[str]:
        return model_files(state)

    def _state(self, optimizer: Optimizer) -> dict[str, Piece]:
        """Views of all that this rank saves."""
        state = self._placed(STUDENT, self._partition.masters())
        for moment in MOMENTS if optimizer.updates else ():
            state |= self._placed(moment, self._partition.masters(moment))
        return state | self._placed(TEACHER, self._average)

    def _placed(self, kind: str, pieces: Pieces) -> dict[str, Piece]:
        shapes, spans = self._partition.shapes, self._partition.spans
        return {f"{kind}/{k}": Piece(shapes[k], spans[k].start, x) for k, x in pieces.items()}

    @contextmanager
    def _running_on(self, kept: Kept) -> Iterator[None]:
        earlier, self._running = self._running, kept
        self._partition.run_on(kept)
        try:
            yield
        finally:
            self._running = earlier
            self._partition.run_on(earlier)

    @torch.no_grad()
    def _head_of(self, kept: Kept) -> Head:
        """Under ZeRO-3 the gathered matrix lives for as long as the result does."""

        def detached(head: Head, _: Tensor) -> Head:
            bias = None if head.bias is None else head.bias.detach()
            return replace(head, weight=head.weight.detach(), bias=bias)

        output = self._policy.output
        with self._running_on(kept), gathered(output.parameters()):
            return output.forward(torch.empty(0), detached)  # past ZeRO-3's hooks on a call


def _require_trainable_layers(policy: Policy) -> None:
    """A reversible model runs its layers with autograd off, and has a backward pass of its own."""
    layers = set(policy.layers())
    names = {name for name, module in policy.model.named_modules() if module in layers}
    if names and policy.called is not None and names.isdisjoint(policy.called):
        raise UserError(
            f"{type(policy.model).__name__} is not supported: no gradient reaches its layers."
        )
