"""Renames the files in results, so that two have one name exactly if they had one content.

Everything that groups and labels results can then go by names.
"""

import json
import logging
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from egrsd_ds.comparison.configuration import deciding_settings
from egrsd_ds.config.fields import flag
from egrsd_ds.contents import BY_CONTENT, OF_A_PROTOCOL, plain_path, short_digest
from egrsd_ds.evaluation.protocol import by_content
from egrsd_ds.evaluation.summary_file import Result

logger = logging.getLogger(__name__)

_FUNCTIONS = ("reward_function", "reward_funcs", "token_weights")
Named = tuple[Any, str | None]  # a setting's value, and its content's digest if that was recorded


def named_by_content(results: Sequence[Result]) -> list[Result]:
    """The results in their order. A name that stood for several contents gains `#digest`."""
    protocols = [by_content(result.protocol) for result in results]
    trainings = [dict(result.subject.training_settings) for result in results]
    models = [{"model": result.subject.model} for result in results]
    evaluated = [result.contents for result in results]
    trained = [_training_digests(result) for result in results]
    for name in OF_A_PROTOCOL:
        _rename(name, list(zip(protocols, evaluated, strict=True)))
    _rename("model", list(zip(models, evaluated, strict=True)))
    for name in (*BY_CONTENT, "teacher_model", "teachers"):
        _rename(name, list(zip(trainings, trained, strict=True)))
    # The data's digest is of the rows as a method reads them, so only like runs share it.
    alike = defaultdict(list)
    for settings, digests in zip(trainings, trained, strict=True):
        others = deciding_settings(settings) | {"dataset": None, "max_steps": None}
        alike[json.dumps(others, sort_keys=True)].append((settings, digests))
    for runs in alike.values():
        _rename("dataset", runs)
    return [
        replace(r, protocol=p, subject=replace(r.subject, model=m["model"], training_settings=t))
        for r, p, m, t in zip(results, protocols, models, trainings, strict=True)
    ]


def _training_digests(result: Result) -> dict[str, str]:
    """A run whose file was edited midway is unlike one that had the new file throughout."""
    digests = dict(result.subject.training_contents)
    if accepted := digests.get("accepted_changes"):
        edited = {change.split()[0] for change in accepted.split(", ")} & digests.keys()
        digests |= {name: short_digest([digests[name], accepted]) for name in edited}
    return digests


def _rename(name: str, holders: Sequence[tuple[dict[str, Any], Any]]) -> None:
    """`holders` are settings, which are changed in place, each with its digests."""
    given = [(settings, digests.get(name)) for settings, digests in holders if settings.get(name)]
    values = _one_name_each(name, [(settings[name], digest) for settings, digest in given])
    for (settings, _), value in zip(given, values, strict=True):
        settings[name] = value


def _one_name_each(setting: str, given: Sequence[Named]) -> list[Any]:
    paths = [json.dumps(plain_path(value)) for value, _ in given]
    known: dict[str, set[str | None]] = defaultdict(set)
    for path, (_, digest) in zip(paths, given, strict=True):
        known[path] |= {digest} - {None}
    keys, guessed = [], {}
    first: dict[str, tuple[str, Any, str | None]] = {}
    for path, (value, digest) in zip(paths, given, strict=True):
        if digest is None and len(known[path]) == 1:
            (digest,), guessed[path] = known[path], value
        keys.append(digest or path)
        first.setdefault(keys[-1], (path, value, digest))
    for value in guessed.values() if setting in _FUNCTIONS else ():
        logger.warning(
            "Some results have no record of the content of %s %s. They are taken to have had the "
            "same as the others.",
            *(flag(setting), value),
        )
    shown = {}
    for key, (path, value, digest) in first.items():
        is_shared = sum(other == path for other, _, _ in first.values()) > 1
        mark = f"#{(digest or 'unknown')[:7]}"
        marked = [*value, mark] if isinstance(value, list | tuple) else f"{value}{mark}"
        shown[key] = marked if is_shared else value
    return [shown[key] for key in keys]
