"""Pieces of tensors in the format of `torch.distributed.checkpoint`.

Each rank writes its own pieces, and reads those that it owns now, however they were divided when
they were written. The tensors are stored in their own shapes, so torch's tools read them too.
"""

import math
import pickle
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
import torch.distributed.checkpoint as dcp
from torch import Tensor
from torch.distributed.checkpoint.metadata import MetadataIndex, TensorProperties
from torch.distributed.checkpoint.planner import TensorWriteData, WriteItemType
from torch.distributed.checkpoint.planner_helpers import create_read_items_for_chunk_list
from torch.futures import Future

from egrsd_ds.errors import UserError
from egrsd_ds.internals import torch as torch_internals
from egrsd_ds.tracking.staged_folder import StagedFolder
from egrsd_ds.world import World

_METADATA = ".metadata"
FILE_BYTES = 512 << 20  # torch holds a file's tensors in main memory until it is closed

Index = tuple[int, ...]


@dataclass(frozen=True)
class Piece:
    """A run of the entries of a flattened tensor."""

    shape: Index  # of the whole tensor
    start: int
    values: Tensor  # flat

    def blocks(self) -> dict[Index, Tensor]:
        """The same memory as rectangular blocks, by their offsets in the whole tensor."""
        found, done = {}, 0
        for offsets, sizes in _blocks(self.shape, self.start, self.start + len(self.values)):
            found[offsets] = self.values[done : done + math.prod(sizes)].view(sizes)
            done += math.prod(sizes)
        return found


def write_pieces(
    folder: StagedFolder, name: str, pieces: Mapping[str, Piece], world: World
) -> None:
    """Into a subfolder. Every rank must call this, and together they must cover each tensor."""
    path = folder.path / name

    def write() -> None:
        with folder.writing(), _alone_on_purpose():
            try:
                dcp.save(
                    {},
                    storage_writer=_Writer(path, per_thread_copy_ahead=0),
                    planner=_SavePlanner(pieces),
                    process_group=world.host_group,
                    no_dist=world.size == 1,
                )
            except dcp.CheckpointException as error:  # which every rank gets
                raise _cause(error) from None
            own = [*path.glob(f"__{world.rank}_*"), *[path / _METADATA] * world.is_rank_zero]
        folder.adopt(own)

    world.together(write)


def read_pieces(path: Path, pieces: Mapping[str, Piece]) -> None:
    """Overwrite the `values` of `pieces`. It needs no other rank."""
    try:
        reader = _Reader(path)
        with _alone_on_purpose():
            try:
                dcp.load({}, storage_reader=reader, planner=_LoadPlanner(pieces), no_dist=True)
            except dcp.CheckpointException as error:
                raise _cause(error) from None
    except (OSError, pickle.UnpicklingError, UserError) as error:
        raise UserError(f"Cannot read {path}: {error}") from None


@contextmanager
def _alone_on_purpose() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "torch.distributed is disabled")
        yield


def _cause(error: dcp.CheckpointException) -> BaseException:
    """torch.save reports a full disk as an error of its own, raised while handling the system's."""
    cause = next(iter(error.failures.values()))[0]
    return cause.__context__ if isinstance(cause.__context__, OSError) else cause


def _blocks(shape: Index, start: int, stop: int) -> Iterator[tuple[Index, Index]]:
    """Offsets and sizes, in order: the end of a row, whole rows, and the start of a row."""
    if not shape:
        yield (), ()
        return
    width = math.prod(shape[1:])
    while start < stop:
        row, column = divmod(start, width)
        if column == 0 and (rows := (stop - start) // width):
            yield (row, *(0 for _ in shape[1:])), (rows, *shape[1:])
            start += rows * width
        else:
            end = min(stop - row * width, width)
            for offsets, sizes in _blocks(shape[1:], column, end):
                yield (row, *offsets), (1, *sizes)
            start += end - column


def _chunk(offsets: Index, block: Tensor) -> dcp.ChunkStorageMetadata:
    return dcp.ChunkStorageMetadata(torch.Size(offsets), block.shape)


class _SavePlanner(dcp.DefaultSavePlanner):
    def __init__(self, pieces: Mapping[str, Piece]) -> None:
        super().__init__(flatten_state_dict=False, flatten_sharded_tensors=False)
        self._pieces = pieces

    def create_local_plan(self) -> dcp.SavePlan:
        items = [
            dcp.WriteItem(
                MetadataIndex(key, offsets),
                WriteItemType.SHARD,
                tensor_data=TensorWriteData(
                    _chunk(offsets, block), TensorProperties(block.dtype), torch.Size(piece.shape)
                ),
            )
            for key, piece in self._pieces.items()
            for offsets, block in piece.blocks().items()
        ]
        self.plan = dcp.SavePlan(items)
        return self.plan

    def resolve_data(self, write_item: dcp.WriteItem) -> Tensor:
        return self._pieces[write_item.index.fqn].blocks()[tuple(write_item.index.offset or ())]


class _LoadPlanner(dcp.DefaultLoadPlanner):
    def __init__(self, pieces: Mapping[str, Piece]) -> None:
        super().__init__(flatten_state_dict=False, flatten_sharded_tensors=False)
        self._pieces = pieces

    def create_local_plan(self) -> dcp.LoadPlan:
        assert self.metadata is not None
        items = []
        for key, piece in self._pieces.items():
            stored = self.metadata.state_dict_metadata.get(key)
            if not isinstance(stored, dcp.TensorStorageMetadata) or stored.size != piece.shape:
                raise UserError(
                    f"it has no {key} of the shape {piece.shape}. Use the model and the release "
                    "of transformers that it was written with."
                )
            chunks = [_chunk(*entry) for entry in piece.blocks().items()]
            items += create_read_items_for_chunk_list(key, stored, chunks)
        return dcp.LoadPlan(items)

    def lookup_tensor(self, index: MetadataIndex) -> Tensor:
        return self._pieces[index.fqn].blocks()[tuple(index.offset or ())]


class _Writer(dcp.FileSystemWriter):
    """Writes a rank's pieces in several files, so that it never holds a copy of them all."""

    def write_data(self, plan: dcp.SavePlan, planner: dcp.SavePlanner) -> Future[list[Any]]:
        results, prefix = [], plan.storage_data.prefix
        for number, items in enumerate(_by_file(plan.items)):
            named = replace(plan.storage_data, prefix=f"{prefix}{number}_")
            part = replace(plan, items=items, storage_data=named)
            results += super().write_data(part, planner).wait()
        done: Future[list[Any]] = Future()
        done.set_result(results)
        return done


def _by_file(items: Sequence[dcp.WriteItem]) -> list[list[dcp.WriteItem]]:
    files: list[list[dcp.WriteItem]] = []
    room = 0
    for item in items:
        data = item.tensor_data
        assert data is not None
        size = data.chunk.sizes.numel() * data.properties.dtype.itemsize
        if size > room or not files:
            files.append([])
            room = FILE_BYTES
        files[-1].append(item)
        room -= size
    return files


class _Reader(dcp.FileSystemReader):
    """The format's index is a pickle, and one from a stranger must not be able to run code."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with (path / _METADATA).open("rb") as file:
            self._index: dcp.Metadata = _IndexUnpickler(file).load()

    def read_metadata(self, *args: Any, **kwargs: Any) -> dcp.Metadata:
        return self._index


class _IndexUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if (module, name) in torch_internals.CHECKPOINT_INDEX_NAMES or (
            module == "torch" and isinstance(vars(torch).get(name), torch.dtype)
        ):
            return super().find_class(module, name)
        raise pickle.UnpicklingError(f"its index names {module}.{name}, which has no place there.")
