"""What `--dataset` names: a file, a pattern, a folder, a hub id, or rows in memory.

A name that ends like a data file is taken for a mistyped path, and is not sent to the hub. The same
goes for `owner/name` if the working directory has a folder called `owner`. In that case, add
`--dataset-revision main` to say that you mean the hub.
"""

import difflib
import glob
import os
import re
from pathlib import Path

from egrsd_ds.config.data import DataSettings
from egrsd_ds.config.fields import flag
from egrsd_ds.config.objects import object_in
from egrsd_ds.data import hub
from egrsd_ds.data.location import Records, Wanted, Warn
from egrsd_ds.data.object_rows import open_object
from egrsd_ds.data.records import SUFFIXES, WORKBOOKS, format_suffix, read_records
from egrsd_ds.data.splits import SPLIT_NAMES, choose_split
from egrsd_ds.errors import UserError

_HUB_ID = re.compile(r"\w[\w.-]*/\w[\w.-]*", re.ASCII)
_FILE_SUFFIXES = (*SUFFIXES, ".txt", ".xls", ".arrow", ".zip", ".zst")
_NOT_SHARDS = ("dataset_info.json", "dataset_infos.json", "metadata.json")


def open_source(
    settings: DataSettings, default_split: str, wanted: Wanted, all_columns: bool, warn: Warn
) -> tuple[str, Records]:
    """A description of the source for the user, and its rows."""
    if not settings.dataset.strip():
        raise UserError("--dataset is empty. Give a file, a folder or a hub id.")
    if (rows := object_in(settings.dataset, "dataset")) is not None:
        _refuse(settings, "dataset_config", "dataset_revision")
        columns = None if all_columns else wanted
        return open_object(rows, settings.dataset_split, default_split, columns)
    source = os.path.expanduser(settings.dataset)
    path, split = Path(source), settings.dataset_split
    columns = None if all_columns else wanted
    sheet = None
    if os.path.isdir(path):
        _refuse(settings, "dataset_revision")
        if hub.is_saved(path):
            _refuse(settings, "dataset_config")
            return hub.open_saved(path, split, default_split, columns)
        if _declares_configs(path):
            return hub.open_hub(source, settings, default_split, columns, warn)
        source, files = _shards(path / (settings.dataset_config or ""), split, default_split)
    elif files := [path] if os.path.exists(path) else _matches(source):
        _refuse(settings, "dataset_config", "dataset_revision")
        if split is not None and all(format_suffix(file) in WORKBOOKS for file in files):
            source, sheet = f"{source} (sheet {split})", split
        else:
            _refuse(settings, "dataset_split")
        source += f" ({len(files)} files)" if len(files) > 1 else ""
    elif _is_hub_id(settings):
        return hub.open_hub(source, settings, default_split, columns, warn)
    else:
        raise _not_found(path)
    return source, (
        record
        for file in files
        for record in read_records(
            file,
            encoding=settings.encoding,
            wanted=wanted,
            all_columns=all_columns,
            warn=warn,
            sheet=sheet,
            default_sheet=default_split,
        )
    )


def _refuse(settings: DataSettings, *names: str) -> None:
    for name in names:
        if getattr(settings, name) is not None:
            raise UserError(f"{flag(name)} does not apply to {settings.dataset}. Leave it out.")


def _is_hub_id(settings: DataSettings) -> bool:
    """`owner/name`, unless it is more likely a mistyped path."""
    path = Path(settings.dataset)
    if not _HUB_ID.fullmatch(settings.dataset) or format_suffix(path) in _FILE_SUFFIXES:
        return False
    return bool(settings.dataset_revision) or not os.path.isdir(path.parent)


def _not_found(path: Path) -> UserError:
    try:
        close = difflib.get_close_matches(path.name, os.listdir(path.parent), n=1)
    except OSError:
        close = []
    if close:
        remedy = f"Did you mean {path.parent / close[0]}?"
    elif _HUB_ID.fullmatch(str(path)) and format_suffix(path) not in _FILE_SUFFIXES:
        remedy = "If it is a hub id, add --dataset-revision main."
    else:
        remedy = "Give a file, a folder, or a hub id as owner/name."
    return UserError(f"{path}: no such file or folder. {remedy}")


def _matches(pattern: str) -> list[Path]:
    files = [Path(name) for name in glob.glob(pattern) if os.path.isfile(name)]
    return sorted(files, key=_natural_order)


def _natural_order(path: Path) -> list[str]:
    """Puts part-2 before part-10."""
    return [p.zfill(20) if p.isdecimal() else p for p in re.split(r"(\d+)", path.as_posix())]


def _declares_configs(folder: Path) -> bool:
    """Whether a hub repository's card says which files make up each config and split."""
    card = folder / "README.md"
    text = card.read_text("utf-8", "replace") if card.is_file() else ""
    return text.startswith("---") and "\nconfigs:" in text.partition("\n---")[0]


def _shards(folder: Path, split: str | None, default_split: str) -> tuple[str, list[Path]]:
    """The data files of one split, so that a test file beside a training file is not mixed in."""
    if not folder.is_dir():
        raise UserError(f"{folder}: no such folder. Check --dataset-config.")
    found = []
    for file in sorted(folder.rglob("*"), key=_natural_order):
        inner = file.relative_to(folder)
        hidden = any(part.startswith((".", "_", "~$")) for part in inner.parts)
        is_data = format_suffix(file) in SUFFIXES and file.name not in _NOT_SHARDS
        if is_data and not hidden and not file.is_dir():
            found.append(file)
    by_split: dict[str, list[Path]] = {}
    # Beside other data files, a workbook is a copy or someone's notes.
    for file in [file for file in found if format_suffix(file) not in WORKBOOKS] or found:
        by_split.setdefault(_split_of(file.relative_to(folder), split), []).append(file)
    if not by_split:
        raise UserError(f"{folder} holds no data files ({', '.join(SUFFIXES)}).")
    if set(by_split) == {""}:
        if split is not None:
            raise UserError(f"No file in {folder} is named for the split {split!r}.")
        files, about = by_split[""], ""
    else:
        unnamed = by_split.pop("", [])
        if unnamed and split is None:
            raise UserError(
                f"{folder} holds files named for splits ({', '.join(by_split)}) and others, such "
                f"as {unnamed[0].name}. Choose with --dataset-split, or give a file or a pattern."
            )
        split = choose_split(by_split, split, default_split, str(folder))
        files, about = by_split[split], f"split {split}, "
    if len(formats := {format_suffix(file) for file in files}) > 1:
        raise UserError(
            f"{folder} mixes formats ({', '.join(sorted(formats))}), which may be copies of the "
            f"same rows. Give a file, or a pattern such as '{folder}/*{format_suffix(files[0])}'."
        )
    count = f"{len(files)} files" if len(files) > 1 else files[0].name
    return f"{folder} ({about}{count})", files


def _split_of(file: Path, asked: str | None) -> str:
    for part in reversed(file.parts):
        for name in SPLIT_NAMES if asked is None else (asked, *SPLIT_NAMES):
            if re.search(rf"(?<![a-z]){re.escape(name)}(?![a-z])", part, re.IGNORECASE):
                return name
    return ""
