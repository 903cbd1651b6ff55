"""How much of the tokens x vocabulary plane the head holds at once, given a memory budget."""

import math
from dataclasses import dataclass

from torch import Tensor

from egrsd_ds.errors import UserError

MB = 2**20


@dataclass(frozen=True)
class Tile:
    rows: int  # tokens
    columns: int  # vocabulary entries


@dataclass(frozen=True)
class _Limits:
    memory_mb: int
    largest: Tile  # no faster beyond this


# A CPU wants a tile that stays in its cache; a GPU, kernels that outlast their launches.
_CPU = _Limits(memory_mb=192, largest=Tile(1024, 2048))
_ACCELERATOR = _Limits(memory_mb=1536, largest=Tile(4096, 16384))

# Arrays of each shape that are alive at once, at most. A test holds the head to these counts.
_ROWS_BY_HIDDEN = 6
_LOGPROB_TILES = 3
_DIVERGENCE_TILES = 4
_LAYER_TILES = 6
_COLUMNS_BY_HIDDEN = 3  # when the output matrix gets its gradient


def workspace_bytes(device_type: str, memory_mb: float | None = None) -> int:
    """The most that one call to the head holds beyond its inputs, results and gradients.

    It does not depend on the number of tokens. A budget too small for one token is exceeded.
    """
    if memory_mb is None:
        memory_mb = _limits(device_type).memory_mb
    if not 0 < memory_mb < math.inf:
        raise UserError(f"The head's memory_mb must be a positive number, not {memory_mb}.")
    return int(memory_mb * MB)


def choose_tile(
    device_type: str,
    memory_mb: float | None,
    *,
    tokens: int,
    vocabulary: int,
    hidden_size: int,
    itemsize: int,
    divergence: bool,
) -> Tile:
    """The fastest tile that fits. A divergence also keeps both sides' logits for a tile's rows."""
    room = workspace_bytes(device_type, memory_mb) // itemsize
    largest = _limits(device_type).largest
    # A slice of the output matrix may be copied, to widen it or to make it contiguous.
    columns = min(vocabulary, _aligned(min(largest.columns, room // (6 * hidden_size))))
    room -= columns * hidden_size + 2 * vocabulary  # the latter is for the bias
    per_row = _ROWS_BY_HIDDEN * hidden_size + 32
    if divergence:
        per_row += _DIVERGENCE_TILES * columns + 2 * (vocabulary + vocabulary // columns)
    else:
        per_row += _LOGPROB_TILES * columns
    return Tile(min(max(tokens, 1), _aligned(min(largest.rows, room // per_row))), columns)


def choose_layer_tile(
    device_type: str,
    memory_mb: float | None,
    *,
    tokens: int,
    vocabulary: int,
    hidden_size: int,
    itemsize: int,
    row_width: int,
) -> Tile:
    """The same for the walk that gives the output layer its gradient, which keeps no logits."""
    room = workspace_bytes(device_type, memory_mb) // itemsize
    largest = _limits(device_type).largest
    per_column = _COLUMNS_BY_HIDDEN * hidden_size + 4
    columns = min(vocabulary, _aligned(min(largest.columns, room // (3 * per_column))))
    room -= columns * per_column + 3 * vocabulary  # the latter is for both sides' biases
    per_row = _LAYER_TILES * columns + 2 * hidden_size + row_width + 32
    return Tile(min(max(tokens, 1), _aligned(min(largest.rows, room // per_row))), columns)


def spans(length: int, step: int) -> list[slice]:
    """0 ... length in pieces of `step`; the last may be shorter."""
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]


def places(ids: Tensor, columns: slice) -> tuple[Tensor, Tensor]:
    """Each id's column in a tile, or else the nearest edge, and whether the id is in the tile."""
    offset = ids.long() - columns.start
    place = offset.clamp(0, columns.stop - columns.start - 1)
    return place, place == offset


def _limits(device_type: str) -> _Limits:
    return _CPU if device_type == "cpu" else _ACCELERATOR


def _aligned(size: int) -> int:
    """Rounded down to a size that matrix kernels run at full speed, and at least 1."""
    return size - size % 64 if size >= 64 else max(size, 1)
