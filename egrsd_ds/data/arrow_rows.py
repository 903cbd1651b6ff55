"""Parquet files and Arrow tables, a small batch at a time."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from egrsd_ds.data.location import MAX_ROW_CHARACTERS, Location, Records, Row, Wanted, too_large
from egrsd_ds.errors import UserError

BATCH_ROWS = 128
GLIMPSE_ROWS = 8  # read with every column, to show what the unread ones hold


def parquet_rows(path: Path, wanted: Wanted | None) -> Records:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        # Without these two options, Arrow holds a whole row group in memory.
        with pq.ParquetFile(path, buffer_size=1 << 20, pre_buffer=False) as file:
            names = file.schema_arrow.names
            columns = wanted_columns(names, wanted)
            others = [name for name in names if name not in columns]
            top = file.iter_batches(GLIMPSE_ROWS, columns=others, use_threads=False)
            glimpse = glimpse_of(next(top, None) if others else None)
            del top
            batches = file.iter_batches(BATCH_ROWS, columns=columns, use_threads=False)
            yield from table_rows(batches, names, str(path), glimpse)
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise UserError(
            f"Cannot read {path} as Parquet: {str(error).strip().rstrip('.')}. If it is cut short "
            "or a Git LFS pointer, download it again."
        ) from None


def wanted_columns(names: Sequence[str], wanted: Wanted | None) -> list[str]:
    """At least one column, since rows are counted by it."""
    return [name for name in names if wanted is None or wanted(name)] or list(names[:1])


def glimpse_of(table: Any) -> list[Row]:
    """A few rows of columns that are not needed, and so may hold what Python cannot."""
    try:
        return [] if table is None else table.to_pylist()
    except (ValueError, OverflowError):
        return []


def table_rows(
    batches: Iterable[Any], names: Sequence[str], source: str, glimpse: Sequence[Row] = ()
) -> Records:
    """Rows with all of `names`. A column that the batches leave out is None, past `glimpse`."""
    import pyarrow as pa

    unread = dict.fromkeys(names)
    number = 0
    for batch in batches:
        if batch.nbytes > MAX_ROW_CHARACTERS:
            for i in range(batch.num_rows):
                if batch.slice(i, 1).nbytes > MAX_ROW_CHARACTERS:
                    raise too_large(Location(source, number + i + 1, "row"))
        columns = [
            # Widening directly would turn 0.1 into 0.10000000149011612.
            column.cast(pa.string()).cast(pa.float64()) if column.type == pa.float32() else column
            for column in batch.columns
        ]
        read = batch.schema.names
        for cells in zip(*(column.to_pylist() for column in columns), strict=True):
            rest = unread | glimpse[number] if number < len(glimpse) else unread
            number += 1
            row = rest | dict(zip(read, cells, strict=True))
            yield Location(source, number, "row"), row
