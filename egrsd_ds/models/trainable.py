"""`Trainable`: the weights that a run changes, with their teacher and their files."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager
from typing import Any, Protocol, runtime_checkable

from torch import Tensor, nn

ReadFile = Callable[[str], Mapping[str, Tensor]]  # a checkpoint's file by name; empty if absent


class Weights(Protocol):
    """What a sampler is given to sample from. Under a launcher, every rank must make each call."""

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


class Trainable(Weights, Protocol):
    """The part of a model that training changes. As `Weights`, it is the student as it is now."""

    output_folder: str  # in the run's folder, where the finished run is written
    output_files: tuple[str, ...]  # those of a checkpoint that go there

    def parameters(self) -> dict[str, nn.Parameter]:
        """The live parameters, which the optimizer updates."""

    def load(self, tensors: Mapping[str, Tensor]) -> None:
        """Overwrite the student."""

    def holding(self, tensors: Mapping[str, Tensor]) -> AbstractContextManager[None]:
        """Inside the block, the model runs with these tensors in place of the student's."""

    def as_base(self) -> AbstractContextManager[None]:
        """Inside the block, the model is the untrained one."""

    def as_teacher(self) -> AbstractContextManager[None]:
        """Inside the block, the model is the teacher: the untrained one, unless that moves."""

    def update_teacher(self, rate: float) -> None:
        """Move the teacher this share of the way to the student. 1 copies it, and 0 is no move."""

    def save(self, master: Mapping[str, Tensor], step: int) -> dict[str, bytes]:
        """A checkpoint's files by name, given the optimizer's fp32 copy of the student."""

    def restore(self, read: ReadFile) -> Mapping[str, Tensor]:
        """Take up the teacher from a checkpoint's files, and return the student's tensors."""
