"""`Trainable`: the weights that a run changes, with their teacher and their files."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

from torch import Tensor, nn

from egrsd_ds.head.output import Head
from egrsd_ds.tracking.staged_folder import StagedFolder
from egrsd_ds.world import World

MOMENTS = ("exp_avg", "exp_avg_sq")  # Adam's


@runtime_checkable
class Weights(Protocol):
    """An adapter that a sampler is given. Under a launcher, every rank must make each call."""

    def config(self) -> Mapping[str, Any]:
        """How the tensors fit the base model: the content of PEFT's `adapter_config.json`."""

    def tensors(self) -> Mapping[str, Tensor]:
        """Whole tensors, under the names that they are saved with."""


@runtime_checkable
class ModelWeights(Protocol):
    """All the weights of a model, which may be too many for one rank to hold at once."""

    def stream(self) -> Iterator[tuple[str, Tensor]]:
        """Whole tensors, under the names and in the layout of the model's files.

        Tied weights come once. A tensor may be the live one, and holds only until the next is
        asked for. Every rank must read to the end.
        """


@dataclass(frozen=True)
class OptimizerState:
    """Whole fp32 tensors by name, so that any layout can take them up."""

    weights: Mapping[str, Tensor]
    moments: Mapping[str, Tensor]  # "<parameter>.exp_avg" and "<parameter>.exp_avg_sq"


class Optimizer(Protocol):
    """What holds a trainable's fp32 copy and Adam's moments. Every rank must make each call."""

    world: World
    updates: int  # Adam's step count, which leaves out skipped steps

    def state(self) -> OptimizerState:
        """Rank 0 gets it."""

    def restore(self, state: OptimizerState) -> None:
        """Take it up, after `count_updates`. The live parameters are left to the caller."""

    def count_updates(self, updates: int) -> None:
        """Set Adam's step count. If that is not 0, its moments then exist, to be overwritten."""


class Trainable(Protocol):
    """The part of a model that training changes. Every rank must make each call.

    A `snapshot` is of the trainable's own kind, and only that trainable takes it back.
    """

    checkpoint_format: int
    # Whether gradients are too large to keep whole, and are reduced after each backward pass.
    shards_gradients: bool

    def parameters(self) -> dict[str, nn.Parameter]:
        """The live parameters, which the optimizer updates."""

    def begin(self) -> None:
        """Make the teacher of the student as it is now. Call it once the optimizer exists."""

    def student(self) -> Weights | ModelWeights:
        """What a sampler is given for the live weights."""

    def snapshot(self) -> Weights | ModelWeights:
        """A copy of the student in main memory."""

    def holding(self, snapshot: Any) -> AbstractContextManager[None]:
        """Inside the block, the model runs with these weights in place of the student's."""

    def as_base(self) -> AbstractContextManager[None]:
        """Inside the block, the model is the untrained one."""

    def as_teacher(self) -> AbstractContextManager[None]:
        """Inside the block, the model is the teacher: the untrained one, unless that moves."""

    def base_head(self) -> Head | None:
        """The untrained model's output layer, or None if it is the student's own."""

    def teacher_head(self) -> Head | None:
        """The teacher's output layer, or None if it is the student's own."""

    def update_teacher(self, rate: float) -> None:
        """Move the teacher this share of the way to the student. 1 copies it, and 0 is no move."""

    def check_storage(self, run: Path, checkpoints: int) -> None:
        """Refuse a run's folder that cannot take its result and so many more checkpoints."""

    def save(self, folder: StagedFolder, optimizer: Optimizer, step: int) -> None:
        """Write the student, the teacher and the optimizer's state into a checkpoint."""

    def restore(self, folder: Path, optimizer: Optimizer, updates: int) -> None:
        """Take up what `save` wrote, on any number of ranks."""

    def save_snapshot(
        self, folder: StagedFolder, snapshot: Any, name: str = ""
    ) -> Mapping[str, Tensor]:
        """Write it into a checkpoint, or return it for the file of the waiting rollouts.

        Where a checkpoint has several, each needs a `name`.
        """

    def restore_snapshot(
        self, folder: Path, returned: Mapping[str, Tensor], name: str = ""
    ) -> Weights | ModelWeights | None:
        """What `save_snapshot` was given for this checkpoint, if anything."""

    def output_files(self, state: Mapping[str, Any]) -> list[str]:
        """Those of the checkpoint with this `state.json` that are the run's result."""
