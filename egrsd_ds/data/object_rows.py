"""Rows that a program hands over: a `datasets.Dataset`, a DataFrame, or any list of mappings."""

import sys
from collections.abc import Iterable, Mapping, Sized
from typing import Any

from egrsd_ds.data import hub
from egrsd_ds.data.location import Location, Records, Wanted, check_nesting
from egrsd_ds.data.splits import choose_split
from egrsd_ds.errors import UserError


def open_object(
    given: Any, split: str | None, default_split: str, wanted: Wanted | None
) -> tuple[str, Records]:
    """A description of the rows for the user, and the rows."""
    source, datasets = f"the {type(given).__name__} of rows", sys.modules.get("datasets")
    if datasets and isinstance(given, datasets.DatasetDict):
        split = choose_split(list(given), split, default_split, source)
        source, given = f"{source} (split {split})", given[split]
    elif split is not None:
        raise UserError(f"{source.capitalize()} has no splits. Leave out --dataset-split.")
    if isinstance(given, Mapping) or not isinstance(given, Sized):
        raise UserError(
            f"Rows cannot be read from a {type(given).__name__}, since a run must know all of them "
            "and read them again. Pass a list of dictionaries, or a datasets.Dataset."
        )
    # A transform of the user's applies only to rows that are read one by one.
    if datasets and isinstance(given, datasets.Dataset) and given.format["type"] != "custom":
        return source, hub.dataset_rows(given, source, wanted)
    if hasattr(given, "columns") and hasattr(given, "to_dict"):  # pandas
        given = given.to_dict("records")
    return source, _listed_rows(given, source)


def _listed_rows(rows: Iterable[Any], source: str) -> Records:
    for number, row in enumerate(rows, start=1):
        where = Location(source, number, "row")
        if not isinstance(row, Mapping):
            raise UserError(
                f"{where}: a row must be a dictionary of columns, not a {type(row).__name__}."
            )
        # NumPy's values would be printed as arrays, and not read as lists and numbers.
        plain = {str(k): x.tolist() if hasattr(x, "tolist") else x for k, x in row.items()}
        check_nesting(plain, where)
        yield where, plain
