"""Hub data sets and `save_to_disk` folders, through the `datasets` library."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from egrsd_ds.config.data import DataSettings
from egrsd_ds.data import hub_cache
from egrsd_ds.data.arrow_rows import (
    BATCH_ROWS,
    GLIMPSE_ROWS,
    glimpse_of,
    table_rows,
    wanted_columns,
)
from egrsd_ds.data.location import Records, Wanted, Warn
from egrsd_ds.data.splits import choose_split
from egrsd_ds.errors import Unreachable, UserError

# A benchmark's message keeps only those sentences whose flags apply to it.
_REMEDY = (
    "Check the id. --dataset-config and --dataset-split choose a part. --dataset-revision chooses "
    "a version. A private set needs `hf auth login`, and a machine with no network `egrsd fetch`."
)
_OFFLINE_REMEDY = "The hub is switched off, and `egrsd fetch` has not put this in the cache."


def open_hub(
    name: str, settings: DataSettings, default_split: str, wanted: Wanted | None, warn: Warn
) -> tuple[str, Records]:
    """A hub id, or a local copy of a hub repository."""
    import datasets

    is_local, split = Path(name).exists(), settings.dataset_split
    offline = datasets.config.HF_HUB_OFFLINE and not is_local
    remedy = _OFFLINE_REMEDY if offline else _REMEDY
    with _explained(name, remedy, UserError if is_local else Unreachable):
        builder = None if is_local else hub_cache.builder_of(name, settings, warn)
        if builder is not None:
            loaded = builder.as_dataset(split)
        else:
            loaded = datasets.load_dataset(
                name, settings.dataset_config, split=split, revision=settings.dataset_revision
            )
    if split is None:
        split = choose_split(list(loaded), None, default_split, name)
        loaded = loaded[split]
    parts = {
        "config": settings.dataset_config,
        "split": split,
        "revision": settings.dataset_revision,
    }
    source = f"{name} ({', '.join(f'{k} {v}' for k, v in parts.items() if v)})"
    if loaded.info.builder_name == "csv":
        warn(
            f"{source} is stored as CSV, whose types the `datasets` library guesses: 007 becomes "
            "7, and NA an empty cell. Pass the file itself to keep every answer as written."
        )
    return source, dataset_rows(loaded, source, wanted)


def is_saved(folder: Path) -> bool:
    return (folder / "dataset_dict.json").is_file() or (
        (folder / "state.json").is_file() and (folder / "dataset_info.json").is_file()
    )


def open_saved(
    folder: Path, split: str | None, default_split: str, wanted: Wanted | None
) -> tuple[str, Records]:
    import datasets

    source = str(folder)
    with _explained(source, "Save or copy the folder again."):
        loaded = datasets.load_from_disk(source)
    if isinstance(loaded, dict):
        split = choose_split(list(loaded), split, default_split, source)
        source, loaded = f"{source} (split {split})", loaded[split]
    elif split is not None and split != str(loaded.split):
        raise UserError(f"{source} is not divided into splits. Leave out --dataset-split.")
    return source, dataset_rows(loaded, source, wanted)


def dataset_rows(dataset: Any, source: str, wanted: Wanted | None) -> Records:
    """The rows of a `datasets.Dataset`."""
    names = dataset.column_names
    tables = dataset.with_format("arrow", columns=wanted_columns(names, wanted))
    glimpse = glimpse_of(dataset.with_format("arrow")[:GLIMPSE_ROWS])
    return table_rows(tables.iter(BATCH_ROWS), names, source, glimpse)


@contextlib.contextmanager
def _explained(source: str, remedy: str, kind: type[UserError] = UserError) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # `datasets` passes on the errors of HTTP, Arrow and pandas alike
        cause = " ".join(str(error.__cause__ or error).split())[:400].rstrip(".")
        raise kind(f"Cannot load the data set {source}: {cause}. {remedy}") from None
