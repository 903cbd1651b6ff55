"""Gives each cell its folder: the one that was started with the same settings, or a new one.

A folder is recognised by what `cell.json` says, never by its name, so a grid may gain values and
whole settings.
"""

import functools
import hashlib
import itertools
import logging
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from egrsd_ds.comparison.configuration import deciding_settings, shown
from egrsd_ds.config.data import NEWEST_READER
from egrsd_ds.config.descriptions import describe_dataset
from egrsd_ds.config.documents import read_json
from egrsd_ds.config.fields import PATH_SETTINGS, flag
from egrsd_ds.config.reward import has_custom_reward
from egrsd_ds.config.run_folder import ADAPTER, MODEL
from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.contents import (
    adapter_identity,
    digests,
    reward_contents,
    same_setting,
    short_digest,
    training_contents,
)
from egrsd_ds.errors import UserError
from egrsd_ds.evaluation.model_selection import model_identity
from egrsd_ds.models.adapter_files import WEIGHTS
from egrsd_ds.sweeps.cells import Cell
from egrsd_ds.sweeps.readers import Readings, reader_of
from egrsd_ds.tracking.files import write_json

logger = logging.getLogger(__name__)

FORMAT_VERSION = 1
CELLS, RECORD = "cells", "cell.json"


@dataclass(frozen=True)
class Placed:
    cell: Cell
    folder: Path
    contents: Mapping[str, str]  # digests of the local files that its settings name
    reader: int = NEWEST_READER  # of its training data
    asked_reader: int | None = None  # what --reader said
    # As a run knows them, imports included. Where a record has these, they overrule `contents`.
    inputs: Mapping[str, str] = field(default_factory=dict)

    @property
    def started(self) -> bool:
        return (self.folder / RECORD).exists()

    @property
    def trained(self) -> bool:
        return (self.folder / ADAPTER / WEIGHTS).exists() or (self.folder / MODEL).is_dir()

    def claim(self) -> None:
        if not self.started:
            record = {"settings": self.cell.settings.params(), "contents": self.contents}
            record["inputs"] = self.inputs
            write_json(
                self.folder / RECORD,
                {"format_version": FORMAT_VERSION, **record, "reader": self.reader},
            )


def started_cells(root: Path) -> dict[Path, dict[str, Any]]:
    """Each cell's record, by its folder."""
    return {file.parent: _record(file) for file in sorted((root / CELLS).glob(f"*/{RECORD}"))}


def place(cells: Sequence[Cell], root: Path, *, local_only: bool = False) -> list[Placed]:
    """Writes nothing. With `local_only`, it reads no data from the hub."""
    earlier = started_cells(root)
    digest, weights = functools.cache(_digest), functools.cache(model_identity)
    readings = Readings(earlier.values(), local_only)
    placed: list[Placed] = []
    superseded: list[tuple[Path, list[str]]] = []
    for cell in cells:
        contents = {"model": weights(cell.settings.model.model), **_files(cell.settings, digest)}
        asked = cell.settings.data.reader
        settings, reader = readings.settle(_chats_as_started(cell.settings, earlier), contents)
        cell = replace(cell, settings=settings)
        new = Placed(cell, root, contents, reader, asked, _inputs(settings, weights))
        taken = {each.folder for each in placed}
        free = {f: _changes(record, new) for f, record in earlier.items() if f not in taken}
        for other, changes in free.items():
            if not changes and readings.change(settings, was := reader_of(earlier[other]), reader):
                changes.append(f"--reader was {was}")
        folder = next((folder for folder, changes in free.items() if not changes), None)
        if folder is None:
            usual = root / CELLS / _name(cell)
            numbered = (Path(f"{usual}-{number}") for number in itertools.count(2))
            names = itertools.chain([usual], numbered)
            folder = next(name for name in names if name not in taken and not name.exists())
            superseded += [(usual, free[usual])] if usual in free else []
        placed.append(replace(new, folder=folder))
    if superseded:
        logger.warning(
            "%d of the cells were started before with other settings (%s: %s). Those folders are "
            "kept but not used, and the cells are trained anew.",
            *(len(superseded), superseded[0][0], "; ".join(superseded[0][1][:3])),
        )
    return placed


def _chats_as_started(settings: TrainSettings, earlier: Mapping[Path, Any]) -> TrainSettings:
    """A sweep whose cells put chat rows into this template goes on doing so."""
    prompts = settings.prompts
    for was in (record["settings"] for record in earlier.values()):
        wrapped = has_custom_reward(was) and "wrap_chats" not in was
        same = was.get("student_template") == prompts.student_template
        if prompts.wrap_chats is False and wrapped and same:
            return replace(settings, prompts=replace(prompts, wrap_chats=None))
    return settings


def _name(cell: Cell) -> str:
    values = {
        k: Path(v).name if v and k in PATH_SETTINGS and isinstance(v, str) else v
        for k, v in cell.values.items()
    }
    words = (f"{name}={shown(value)[:24]}" for name, value in values.items())
    name = ",".join(re.sub(r"[^\w.=+-]+", "_", word, flags=re.ASCII) for word in words)
    return name[:120] or cell.settings.method.method


def _record(file: Path) -> dict[str, Any]:
    record = read_json(file)
    if not all(isinstance(record.get(part), dict) for part in ("settings", "contents")):
        raise UserError(f"{file} is damaged. Move its folder out of the sweep.")
    if record.get("format_version") != FORMAT_VERSION:
        raise UserError(f"{file} comes from a later release of egrsd-ds. Upgrade it.")
    return record


def _changes(record: Mapping[str, Any], placed: Placed) -> list[str]:
    """How the cell differs from one that was started. A file is known by its content."""
    cell = placed.cell

    def telling(settings: Mapping[str, Any]) -> dict[str, Any]:
        # The layout may change, as after running out of memory, unless the grid is over it.
        swept = {name: settings.get(name) for name in ("seed", *cell.values)}
        return deciding_settings(settings) | swept | {"reader": None}  # `place` weighs that

    before, now = telling(record["settings"]), telling(cell.settings.params())
    old, new = dict(record["contents"]), dict(placed.contents)
    named_alone = {"reward_function"}  # its digest is of the file, whichever function is meant
    if "inputs" in record:
        old, new, named_alone = old | record["inputs"], new | dict(placed.inputs), set()
    unchanged = {name for name in new if new[name] == old.get(name)} - named_alone
    changes = [
        f"{flag(name)} was {shown(before.get(name))}"
        for name in {**now, **before}
        if name not in unchanged and not same_setting(name, before.get(name), now.get(name))
    ]
    edited = (name for name in {**new, **old} if new.get(name) != old.get(name))
    return changes or [f"the contents of {flag(name)} differ" for name in edited]


def _inputs(settings: TrainSettings, weights: Callable[[str], str]) -> dict[str, str]:
    found = digests(training_contents(settings))
    found["model"] = short_digest([weights(settings.model.model), found.get("model")])
    if teacher := settings.method.teacher_model:
        found["teacher_model"] = weights(teacher)
    elif teachers := settings.other_teachers:
        known = {
            x.name: adapter_identity(x.model) if x.is_adapter else weights(x.model)
            for x in teachers
            if x.model
        }
        found["teachers"] = short_digest(known)
    return found


def _files(settings: TrainSettings, digest: Callable[[Path], str]) -> dict[str, str]:
    named = {
        "dataset": None if settings.data.dataset == "demo" else settings.data.dataset,
        "adapter": settings.model.adapter and f"{settings.model.adapter}/{WEIGHTS}",
        "chat_template": settings.prompts.chat_template,
        "teacher_examples": settings.teacher_prompts.teacher_examples,
        "retain": settings.retention.retain,
        "reward_function": (settings.grading.reward_function or "").rpartition(":")[0],
    }
    paths = {name: Path(text).expanduser() for name, text in named.items() if text}
    for name in paths.keys() & {"adapter", "chat_template"}:
        if not paths[name].is_file():
            raise UserError(f"{flag(name)}: there is no file {paths[name]}.")
    found = {name: digest(path) for name, path in paths.items() if path.exists()}
    if mixed := settings.data.datasets:
        rows = (describe_dataset(given, settings.data)[1].dataset for given in mixed)
        files = (Path(text).expanduser() for text in (*mixed, *rows))
        found["dataset"] = short_digest([digest(x) if x.exists() else str(x) for x in files])
    if functions := reward_contents(settings.grading).get("reward_funcs"):
        found["reward_funcs"] = short_digest(functions)
    return found


def _digest(path: Path) -> str:
    found = []
    try:
        for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
            hidden = any(part.startswith((".", "__")) for part in file.relative_to(path).parts)
            if file.is_file() and not hidden:
                with file.open("rb") as opened:
                    found.append(hashlib.file_digest(opened, "sha256").hexdigest())
    except OSError as error:
        raise UserError(f"Cannot read {error.filename}: {error.strerror}.") from None
    return short_digest(found)
