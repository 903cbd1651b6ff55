"""Keeps all the cells of a sweep on one reading of each data set."""

import logging
import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from egrsd_ds.config.data import FIRST_READER, NEWEST_READER
from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.data.readers import what_changed
from egrsd_ds.errors import UserError
from egrsd_ds.training.inputs import fields_needed, read_problems

logger = logging.getLogger(__name__)


def reader_of(record: Mapping[str, Any]) -> int:
    """The reader that a cell was started with, by its `cell.json`."""
    return int(record.get("reader", FIRST_READER))


class Readings:
    """With `local_only`, a hub set is not opened, and counts as reading the same."""

    def __init__(self, records: Iterable[Mapping[str, Any]], local_only: bool) -> None:
        self._records, self._local_only = list(records), local_only
        self._changes: dict[object, str | None] = {}
        self._told: set[str] = set()

    def settle(
        self, settings: TrainSettings, contents: Mapping[str, str]
    ) -> tuple[TrainSettings, int]:
        """The cell's reader, which is that of the earlier cells on its data, and its settings."""
        data = settings.data
        earlier = [
            reader_of(record)
            for record in self._records
            if record["settings"].get("dataset") == data.dataset
            and record["contents"].get("dataset") == contents.get("dataset")
        ]
        if data.reader or data.needs_newest_reader or set(earlier) != {FIRST_READER}:
            return settings, data.reader or NEWEST_READER
        if not (change := self.change(settings)):
            return settings, FIRST_READER
        if data.dataset not in self._told:
            self._told.add(data.dataset)
            logger.warning(
                "%s now reads differently than when this sweep began. %s Every cell goes on as "
                "the sweep began, with --reader 1. For the new reading, add --reader 2, which "
                "trains the cells anew and keeps the earlier folders.",
                *(data.dataset, change),
            )
        return replace(settings, data=data.for_reader(FIRST_READER)), FIRST_READER

    def change(self, settings: TrainSettings) -> str | None:
        """How the two readers differ on the rows that this cell uses, if they do."""
        data = settings.data
        if self._local_only and not os.path.exists(os.path.expanduser(data.dataset)):
            return None
        key = data, settings.grading.custom, fields_needed(settings)
        if key not in self._changes:
            self._changes[key] = _change(settings)
        return self._changes[key]


def _change(settings: TrainSettings) -> str | None:
    try:
        first = read_problems(settings, settings.data.for_reader(FIRST_READER))
    except UserError:
        return None  # no such cell can have trained
    try:
        newest = read_problems(settings, settings.data.for_reader(NEWEST_READER))
    except UserError as error:
        return what_changed(first.problems, error)
    same = first.fingerprint == newest.fingerprint
    return None if same else what_changed(first.problems, newest.problems)
