"""The rows of one local file, whatever its format."""

import itertools
import os
import warnings
from pathlib import Path

from egrsd_ds.data.arrow_rows import parquet_rows
from egrsd_ds.data.csv_rows import csv_rows
from egrsd_ds.data.json_rows import json_rows
from egrsd_ds.data.location import Records, Wanted, Warn
from egrsd_ds.data.text import read_text
from egrsd_ds.data.xlsx_rows import xlsx_rows
from egrsd_ds.errors import UserError

_JSON_LINES = (".jsonl", ".ndjson")
_PARQUET = (".parquet", ".pq")
_TABLES = (".csv", ".tsv")
WORKBOOKS = (".xlsx", ".xlsm")
SUFFIXES = (*_JSON_LINES, ".json", *_TABLES, *_PARQUET, *WORKBOOKS)


def format_suffix(path: Path) -> str:
    """The suffix that tells the format: `.csv` for `Train.CSV.gz`."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def read_records(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    wanted: Wanted | None = None,
    all_columns: bool = False,
    warn: Warn = warnings.warn,
    sheet: str | None = None,
    default_sheet: str = "test",
) -> Records:
    """Each row of a JSON Lines, JSON, CSV, TSV, Parquet or Excel file, with where it starts.

    `wanted` says which column names the caller knows. They mark the header of a CSV file, and
    Parquet's other columns are left as None unless `all_columns` is set. A broken row raises
    `UserError`; doubts that do not stop the reading go to `warn`. `default_sheet` is read where a
    workbook has several that could be meant, and `sheet` names none.
    """
    file = Path(os.path.expanduser(path))
    if not os.path.exists(file):
        raise UserError(f"{file}: no such file.")
    suffix = format_suffix(file)
    if suffix in _PARQUET and file.suffix.lower() != ".gz":
        yield from parquet_rows(file, None if all_columns else wanted)
        return
    if file.suffix.lower() in WORKBOOKS:
        yield from xlsx_rows(file, wanted, warn, sheet, default_sheet)
        return
    pieces = read_text(file, encoding, warn)
    start = []
    for piece in pieces:
        start.append(piece if piece.strip() else piece[-1])
        if piece.strip():
            break
    pieces = itertools.chain(start, pieces)
    looks_like_json = "".join(start).lstrip().startswith(("{", "["))
    if suffix in (*_JSON_LINES, ".json") or (looks_like_json and suffix not in _TABLES):
        yield from json_rows(pieces, str(file), unwrap=suffix not in _JSON_LINES)
    else:
        yield from csv_rows(pieces, str(file), wanted, warn)
