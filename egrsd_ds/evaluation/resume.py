"""Decides whether an evaluation may write its folder, and which samples it already has."""

import json
import logging
import shlex
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from egrsd_ds.config.documents import read_json
from egrsd_ds.config.fields import flag
from egrsd_ds.config.reward import has_custom_reward
from egrsd_ds.config.run_folder import METRICS, SETTINGS
from egrsd_ds.contents import OF_A_PROTOCOL, content_changes, same_setting
from egrsd_ds.errors import UserError
from egrsd_ds.evaluation.protocol import PER_BENCHMARK
from egrsd_ds.evaluation.samples_file import SAMPLES, Key, read_samples
from egrsd_ds.evaluation.summary_file import (
    FORMAT_VERSION,
    SUMMARY,
    TABLE,
    check_version,
    read_result,
)
from egrsd_ds.rewards.verdict import GRADER_VERSION
from egrsd_ds.tracking.files import write_json

logger = logging.getLogger(__name__)

STATE = "evaluation.json"
_RESULTS = (SAMPLES, SUMMARY, TABLE, SETTINGS, METRICS, "adapter_config.json")


def refuse_occupied(folder: Path) -> None:
    """Refuse a folder in which something would be overwritten."""
    for name in _RESULTS:
        if (folder / name).exists():
            raise UserError(
                f"{folder} already holds other results ({name}). Give another --output-dir, "
                f"such as {folder / 'new'}."
            )


def stored_identity(folder: Path) -> Mapping[str, Any]:
    """That of the evaluation which was begun in `folder`, if any was."""
    return read_json(folder / STATE).get("identity", {}) if (folder / STATE).is_file() else {}


def samples_done(folder: Path, identity: Mapping[str, Any]) -> frozenset[Key]:
    """The samples that an earlier job left. Refuses them if its settings or files were others."""
    if not (folder / STATE).exists():
        refuse_occupied(folder)
        return frozenset()
    state = read_json(folder / STATE)
    check_version(state.get("format_version", 0), folder / STATE)
    samples = read_samples(folder) if (folder / SAMPLES).exists() else ()
    done = frozenset(sample.key for sample in samples)
    before, now = dict(state.get("identity", {})), json.loads(json.dumps(identity))
    contents, edited = now.pop("contents", {}), {}
    if before.get("prompt_date") is None:
        now.pop("prompt_date", None)
    if "contents" in before:
        edited = content_changes(before["contents"], contents, {**now, "model": None})
        now = {name: value for name, value in now.items() if name not in OF_A_PROTOCOL}
    changes = [*edited.values(), *_changes(before, now)]
    regrade = f"`egrsd grade {shlex.quote(str(folder))}` grades its samples again, in a new folder."
    if changes and (done or (folder / SUMMARY).exists()):
        only_reward = len(changes) == 1 and edited.keys() & {"reward_function", "reward_funcs"}
        raise UserError(
            f"{folder} holds an evaluation with other settings: {'; '.join(changes)}. Give "
            "another --output-dir, or the earlier settings and files to go on with it."
            + (f" {regrade}" if only_reward and is_logged(folder) else "")
        )
    if done and "contents" not in before and has_custom_reward(identity):
        logger.warning(
            "%s has no record of its reward's content, so an edit since then would not be "
            "noticed. %s",
            *(folder, regrade),
        )
    if is_logged(folder) and not has_custom_reward(identity):
        _warn_of_another_grader(folder)
    return done


def _warn_of_another_grader(folder: Path) -> None:
    with suppress(UserError):  # whoever needs the summary reports its damage
        if (version := read_result(folder).grader_version) != GRADER_VERSION:
            logger.warning(
                "%s was graded by version %d of the grader, and this is version %d. "
                "`egrsd grade %s` grades it again, without sampling.",
                *(folder, version, GRADER_VERSION, folder),
            )


def _changes(before: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    changes = []
    for name, value in now.items():
        old = before.get(name)
        if same_setting(name, old, value):
            continue
        if name == PER_BENCHMARK:
            was, now_has = old or {}, value or {}
            changed = [key for key in {**was, **now_has} if was.get(key) != now_has.get(key)]
            changes.append(f"the prompt or the grader of {', '.join(changed)} differs")
        elif name != "benchmarks":
            changes.append(f"{flag(name)} was {old!r} and is now {value!r}")
        elif set(old or ()) != set(value):
            changes.append(f"--benchmark was {', '.join(old or ())} and is now {', '.join(value)}")
        else:
            changed = [key for key in value if before[name][key] != value[key]]
            changes.append(f"the problems or runs of {', '.join(changed)} differ")
    return changes


def write_state(folder: Path, identity: Mapping[str, Any], *, logged: bool) -> None:
    """`logged` says that the summary is written and has been handed to MLflow."""
    state = {"format_version": FORMAT_VERSION, "identity": identity, "logged": logged}
    write_json(folder / STATE, state)


def is_logged(folder: Path) -> bool:
    exist = (folder / STATE).exists() and (folder / SUMMARY).exists()
    return exist and bool(read_json(folder / STATE).get("logged"))
