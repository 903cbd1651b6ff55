"""Warns, before anything trains, if a sweep's methods would get different rows of one data set."""

import logging
from collections.abc import Sequence

from egrsd_ds.config.data import SAME_ROWS, DataSettings
from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.data.load import rows_used
from egrsd_ds.errors import UserError
from egrsd_ds.training.inputs import fields_needed, read_problems

logger = logging.getLogger(__name__)


def warn_of_different_rows(cells: Sequence[TrainSettings]) -> None:
    """A data set is read only if the cells that share it need different fields of it."""
    sharing: dict[DataSettings, dict[frozenset[str], list[TrainSettings]]] = {}
    for cell in cells:
        sharing.setdefault(cell.data, {}).setdefault(fields_needed(cell), []).append(cell)
    for data, by_needs in sharing.items():
        if len(by_needs) == 1:
            continue
        found: dict[tuple[int, str], set[str]] = {}
        for alike in by_needs.values():
            try:
                loaded = read_problems(alike[0], data)
            except UserError:
                continue  # those cells will say so themselves, and the others can still run
            rows, names = rows_used(loaded.problems), (cell.method.method for cell in alike)
            found.setdefault((rows["count"], rows["fingerprint"]), set()).update(names)
        if len(found) > 1:
            each = (f"{n:,} for {', '.join(sorted(names))}" for (n, _), names in found.items())
            logger.warning(
                "The methods get different rows of %s: %s. %s",
                *(data.dataset, "; ".join(each), SAME_ROWS),
            )
