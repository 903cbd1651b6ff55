"""Remembers which copy in the `datasets` cache each fetched configuration and revision is.

Offline, the library itself takes the copy that was written last, whichever was asked for.
"""

import contextlib
import json
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any
from urllib.parse import quote

from egrsd_ds.config.data import DataSettings
from egrsd_ds.data.location import Warn
from egrsd_ds.tracking.files import write_json

_fetching = ContextVar("fetching", default=False)


@contextlib.contextmanager
def fetching() -> Iterator[None]:
    """Within this, a hub data set must come from the hub, and is noted for use offline."""
    token = _fetching.set(True)
    try:
        yield
    finally:
        _fetching.reset(token)


def builder_of(name: str, settings: DataSettings, warn: Warn) -> Any:
    """A `DatasetBuilder` that is ready to read, or None to leave the choice to the library."""
    import datasets
    from datasets.packaged_modules.cache.cache import Cache

    config, revision = settings.dataset_config, settings.dataset_revision or "main"
    notes = Path(datasets.config.HF_DATASETS_CACHE).expanduser() / "egrsd" / quote(name, safe="")
    if _fetching.get():
        builder = datasets.load_dataset_builder(name, config, revision=settings.dataset_revision)
        if isinstance(builder, Cache):
            raise ConnectionError("the hub did not deliver it")
        builder.download_and_prepare()
        own, version, commit = Path(builder.cache_dir).parts[-3:]
        for each_config in {config, own}:
            for each_revision in {revision, commit}:
                copy = {"config_name": own, "version": version, "hash": commit}
                write_json(notes / _note(each_config, each_revision), copy)
        return builder
    if not datasets.config.HF_HUB_OFFLINE:
        return None
    if (note := notes / _note(config, revision)).is_file():
        copy = json.loads(note.read_bytes())
        dataset_name = datasets.naming.camelcase_to_snakecase(name.rpartition("/")[2])
        builder = Cache(repo_id=name, dataset_name=dataset_name, **copy)
        builder.download_and_prepare()  # only checks that the copy is still there
        return builder
    if notes.is_dir():
        raise FileNotFoundError("it was fetched only in another configuration or revision")
    if settings.dataset_revision:
        warn(
            f"The cached copy of {name} may not be revision {revision}. `egrsd fetch` makes one "
            "that is."
        )
    return None


def _note(config: str | None, revision: str) -> str:
    return f"{quote(config or '', safe='')}@{quote(revision, safe='')}.json"
