"""Whether the runs of one table were trained on the same rows."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from egrsd_ds.comparison.groups import Row
from egrsd_ds.config.data import SAME_ROWS
from egrsd_ds.config.method_types import METHODS
from egrsd_ds.config.methods import typed_method
from egrsd_ds.config.reward import has_custom_reward
from egrsd_ds.data.load import needed_fields
from egrsd_ds.evaluation.summary_file import Result
from egrsd_ds.evaluation.training_rows import recorded_rows

_SETS_SHOWN = 4


def data_warnings(rows: Sequence[Row]) -> list[str]:
    """What to say if the runs' training rows differ, or may differ and were not recorded."""
    trained = [row for row in rows if row.configuration.settings]
    records = [(row, _record(result)) for row in trained for result in row.results]
    known = [(row, record) for row, record in records if record]
    # Earlier releases recorded only the data as it was read, before the window left any out.
    key = "fingerprint" if all("fingerprint" in record for _, record in known) else "data"
    sets: dict[str, list[tuple[Row, Mapping[str, Any]]]] = {}
    for row, record in known:
        sets.setdefault(record[key], []).append((row, record))

    found, needs = [], {_needs(row.configuration.settings) for row in trained}
    if len(sets) > 1:
        each = [_described(digest, runs) for digest, runs in sets.items()]
        more = f" And {len(each) - _SETS_SHOWN} more sets." if len(each) > _SETS_SHOWN else ""
        found.append(
            "DIFFERENT TRAINING DATA: these runs did not train on the same rows, which may explain "
            f"a difference between them. {' '.join(each[:_SETS_SHOWN])}{more}"
            + (f" {SAME_ROWS}" if len(needs) > 1 else "")
        )
    if len(needs) > 1 and (unknown := [row for row, record in records if not record]):
        found.append(
            "These methods leave out different rows if some lack an answer or a solution, and "
            f"there is no record of the rows of: {listed(unknown)}."
        )
    return found


def listed(rows: Sequence[Row]) -> str:
    labels = list(dict.fromkeys(row.label for row in rows))
    more = f" and {len(labels) - 4} more" if len(labels) > 4 else ""
    return "; ".join(labels[:4]) + more


def _record(result: Result) -> Mapping[str, Any]:
    """A result of an earlier release has none, but its run may be where it was, or around it."""
    subject = result.subject
    if subject.training_rows or not subject.training_run:
        return subject.training_rows
    around = result.folder.absolute().parents[:2]
    return recorded_rows(subject, [Path(subject.training_run), *around])


def _needs(settings: Mapping[str, Any]) -> frozenset[str]:
    if settings["dataset"] == "demo" or settings["method"] not in METHODS:
        return frozenset(("answer", "solution"))  # every row of the demo has both
    own_reward = has_custom_reward(settings)
    return needed_fields(typed_method(settings), own_reward, settings["require"])


def _described(digest: str, runs: Sequence[tuple[Row, Mapping[str, Any]]]) -> str:
    counts = {record.get("count") for _, record in runs} - {None}
    size = f"{counts.pop():,} rows" if len(counts) == 1 else "Rows"
    return f"{size} with contents {digest[:8]}: {listed([row for row, _ in runs])}."
