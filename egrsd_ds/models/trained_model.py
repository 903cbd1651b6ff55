"""A model that `--tuning full` wrote, checked against its run's checksums as it is read.

It is too large to hold open against the run's pruning, as an adapter is, and a run has too many to
check ahead. So it is known by the digests that its run recorded, and checked when its turn comes.
"""

import functools
import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from egrsd_ds.config.model import ModelSettings
from egrsd_ds.config.objects import PythonObject, is_in_memory
from egrsd_ds.config.run_folder import MODEL, checkpoint_folders
from egrsd_ds.errors import UserError
from egrsd_ds.models.adapter_files import stored_step
from egrsd_ds.models.checkpoint_state import (
    DAMAGE,
    SHARDS,
    check_digest,
    file_digest,
    file_digests,
    model_files,
    read_state,
)

if TYPE_CHECKING:
    from torch import Tensor

_WEIGHTS = "model*.safetensors"
_BATCH_VALUES = 1 << 28  # read from the shards at once


class Pruned(UserError):
    """The folder was there when the command began."""


@dataclass(frozen=True)
class TrainedModel:
    """A run's `model/`, or one of its checkpoints."""

    folder: Path
    step: int
    sha256: str  # of the weights, and the same for `model/` as for its checkpoint
    state: Mapping[str, Any]  # of the checkpoint of that step; empty if only `model/` is left

    @classmethod
    def open(cls, folder: Path) -> Self:
        if not folder.is_dir():
            kept = [path.name for path in checkpoint_folders(folder.parent).values()]
            kept += [MODEL] * (folder.parent / MODEL).is_dir()
            raise UserError(
                f"There is no {folder}. Its run has {', '.join(kept) or 'no checkpoint yet'}."
            )
        with _explaining(folder, "Use another checkpoint, or restore this one from a copy."):
            if folder.name != MODEL:
                state = read_state(folder)
                return cls(folder, state["step"], weights_digest(state["files"]), state)
            if (step := model_step(folder)) is None:
                raise ValueError("it has no weights that this run wrote")
            with suppress(*DAMAGE, OSError):
                state = read_state(folder.parent / f"checkpoint-{step}")
                return cls(folder, step, weights_digest(state["files"]), state)
            files = _digests(folder, [file.name for file in folder.glob(_WEIGHTS)])
            return cls(folder, step, weights_digest(files), {})

    @property
    def checkpoint(self) -> Path:
        is_copy = self.folder.name == MODEL
        return self.folder.with_name(f"checkpoint-{self.step}") if is_copy else self.folder

    @property
    def has_shards(self) -> bool:
        return bool(self.state) and (self.checkpoint / SHARDS).is_dir()

    def settings(self, of_base: ModelSettings) -> ModelSettings:
        """Those that load it. Its folder has the tokenizer that the run was handed as an object."""
        name = of_base.tokenizer
        name = None if is_in_memory(name) and not isinstance(name, PythonObject) else name
        folder = str(self.folder)
        return replace(of_base, model=folder, model_revision=None, adapter=None, tokenizer=name)

    def check(self) -> None:
        """The model's own files. In `model/`, all but the weights are the user's to edit."""
        names = model_files(self.state) if self.state else []
        remedy = (
            "Use another checkpoint, or restore this one from a copy. To use it as it is, copy "
            f"it out of its run, without {SHARDS}/."
        )
        if self.folder != self.checkpoint:
            names = [name for name in names if Path(name).match(_WEIGHTS)]
            remedy = f"It was a copy of {self.checkpoint}. Use that."
        with self.reading():
            self._check(self.folder, names, remedy)

    def check_shards(self) -> None:
        names = [name for name in self.state["files"] if name.startswith(f"{SHARDS}/")]
        remedy = f"Restore it from a copy, or move {SHARDS}/ away to go on without them."
        self._check(self.checkpoint, names, remedy)

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Around whatever reads its files, which a run that goes on may delete or replace."""
        with _unless_pruned(self.folder):
            yield
            if self.folder.name == MODEL and model_step(self.folder) != self.step:
                raise UserError(
                    f"{self.folder} was replaced by a later step while it was in use. Name "
                    f"{self.checkpoint} in its place."
                )

    def sharded(self, kind: str, like: Mapping[str, "Tensor"]) -> Iterator[tuple[str, "Tensor"]]:
        """For each of these parameters, the student's or the teacher's from the shards, in fp32."""
        import torch

        from egrsd_ds.models.shard_files import Piece, read_pieces

        left = list(like)
        while left:
            batch: dict[str, Piece] = {}
            while left and sum(len(piece.values) for piece in batch.values()) < _BATCH_VALUES:
                shape = like[name := left.pop(0)].shape
                batch[name] = Piece(tuple(shape), 0, torch.empty(shape.numel()))
            with _unless_pruned(self.checkpoint):
                read_pieces(self.checkpoint / SHARDS, {f"{kind}/{k}": x for k, x in batch.items()})
            yield from ((name, piece.values.view(piece.shape)) for name, piece in batch.items())

    def _check(self, folder: Path, names: list[str], remedy: str) -> None:
        with _explaining(folder, remedy):
            for name, digest in _digests(folder, names).items():
                check_digest(self.state, name, digest)


def model_step(folder: Path) -> int | None:
    """The training step at which this trainer wrote the model, if it did."""
    first = min(folder.glob(_WEIGHTS), default=None)
    return None if first is None else stored_step(first)


def weights_digest(files: Mapping[str, str]) -> str:
    """One SHA-256 for a model's weights, from those of the files in its folder."""
    own = sorted((name, digest) for name, digest in files.items() if Path(name).match(_WEIGHTS))
    return hashlib.sha256(json.dumps(own).encode()).hexdigest()


@contextmanager
def _unless_pruned(folder: Path) -> Iterator[None]:
    """Each library fails in its own way when a file vanishes."""
    try:
        yield
    except Exception:
        if folder.is_dir():
            raise
        raise Pruned(
            f"{folder} was deleted while it was in use, as --keep-checkpoints does in a run that "
            "goes on. Use a later checkpoint; the results that are finished are kept."
        ) from None


@contextmanager
def _explaining(folder: Path, remedy: str) -> Iterator[None]:
    with _unless_pruned(folder):
        try:
            yield
        except UserError:
            raise
        except DAMAGE as error:
            raise UserError(f"{folder} is damaged: {error}. {remedy}") from None
        except OSError as error:
            raise UserError(f"Cannot read {error.filename or folder}: {error.strerror}.") from None


def _digests(folder: Path, names: list[str]) -> dict[str, str]:
    def unless_known(path: Path) -> str:
        found = path.stat()
        return _digest(path, (found.st_ino, found.st_size, found.st_ctime_ns))

    return file_digests(folder, names, unless_known)


@functools.lru_cache(1024)  # `diagnose` opens a model to sample from it, and again to score
def _digest(path: Path, version: tuple[int, ...]) -> str:
    return file_digest(path)
