"""Warns, before anything trains, if a sweep's methods would get different rows of one data set."""

import logging
from collections.abc import Sequence

from egrsd_ds.config.data import SAME_ROWS, DataSettings
from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.data.load import load_problems, needed_fields, rows_used
from egrsd_ds.errors import UserError

logger = logging.getLogger(__name__)


def warn_of_different_rows(cells: Sequence[TrainSettings]) -> None:
    """A data set is read only if the cells that share it need different fields of it."""
    methods: dict[DataSettings, dict[frozenset[str], set[str]]] = {}
    for cell in cells:
        own_reward = cell.grading.reward_function is not None
        needs = needed_fields(cell.method.spec, own_reward, cell.data.require)
        methods.setdefault(cell.data, {}).setdefault(needs, set()).add(cell.method.method)
    for data, by_needs in methods.items():
        if len(by_needs) == 1:
            continue
        found: dict[tuple[int, str], set[str]] = {}
        for needs, names in by_needs.items():
            try:
                loaded = load_problems(
                    data, need_answer="answer" in needs, need_solution="solution" in needs
                )
            except UserError:
                continue  # those cells will say so themselves, and the others can still run
            rows = rows_used(loaded.problems)
            found.setdefault((rows["count"], rows["fingerprint"]), set()).update(names)
        if len(found) > 1:
            each = (f"{n:,} for {', '.join(sorted(names))}" for (n, _), names in found.items())
            logger.warning(
                "The methods get different rows of %s: %s. %s",
                *(data.dataset, "; ".join(each), SAME_ROWS),
            )
