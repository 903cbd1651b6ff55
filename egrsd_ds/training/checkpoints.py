"""Checkpoints on disk: written whole or not at all, and checked when read.

A checkpoint is a PEFT adapter with a few more files. `state.json` holds the format version, the
progress, what the run was, and the SHA-256 of each other file.
"""

import hashlib
import json
import logging
import os
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from egrsd_ds.config.run_folder import checkpoint_folders
from egrsd_ds.errors import RunError, UserError
from egrsd_ds.tracking.files import sync_folder

logger = logging.getLogger(__name__)

FORMAT_VERSION = 1
STATE, OPTIMIZER = "state.json", "optimizer.safetensors"
QUEUE = "queue.safetensors"  # only if rollouts were sampled ahead
GENERATION = "generation.safetensors"  # the same in an older layout, which is still read


@dataclass(frozen=True)
class Checkpoint:
    folder: Path
    state: Mapping[str, Any]


def write_folder(target: Path, files: Mapping[str, bytes]) -> None:
    """Make `target` hold exactly `files`. At no moment does it hold only some of them."""
    partial, replaced = (target.with_name(f".{target.name}.{end}") for end in ("partial", "old"))
    try:
        for leftover in (partial, replaced):
            shutil.rmtree(leftover, ignore_errors=True)
        partial.mkdir()
        for name, content in files.items():
            with (partial / name).open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
        sync_folder(partial)
        if target.exists():
            target.rename(replaced)
        partial.rename(target)
        sync_folder(target.parent)
        shutil.rmtree(replaced, ignore_errors=True)
    except OSError as error:
        shutil.rmtree(partial, ignore_errors=True)
        raise RunError(
            f"Cannot write {target}: {error.strerror}. Earlier checkpoints are intact; make room, "
            "then run again with --resume."
        ) from error


def save_checkpoint(
    run: Path, state: Mapping[str, Any], files: Mapping[str, bytes], keep: int | None
) -> None:
    """Write `checkpoint-<step>`, and only then remove all but the newest `keep`."""
    content = {
        "format_version": FORMAT_VERSION,
        **state,
        "files": {name: hashlib.sha256(data).hexdigest() for name, data in files.items()},
    }
    sealed = json.dumps(content | {"sha256": _digest(content)}, indent=2).encode()
    write_folder(run / f"checkpoint-{state['step']}", {**files, STATE: sealed})
    for old in list(checkpoint_folders(run).values())[:-keep] if keep else ():
        # Renamed first, so that a kill cannot leave half a checkpoint under its name.
        shutil.rmtree(old.rename(old.with_name(f".{old.name}.old")), ignore_errors=True)


def newest_whole(run: Path) -> tuple[Checkpoint | None, list[Path]]:
    """The newest checkpoint that passes its checks, and the damaged ones after it."""
    damaged: list[Path] = []
    for folder in reversed(checkpoint_folders(run).values()):
        try:
            return Checkpoint(folder, _verified_state(folder)), damaged
        except UserError:
            raise
        except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError) as error:
            logger.warning("Passing over %s, which is damaged: %s", folder, error)
            damaged.append(folder)
        except OSError as error:  # perhaps only for now, so it must not count as damage
            raise UserError(f"Cannot read {folder}: {error.strerror}.") from error
    return None, damaged


def clear_debris(run: Path, damaged: Sequence[Path]) -> None:
    """Remove unfinished saves, and rename damaged checkpoints so that they count for nothing."""
    for pattern in (".checkpoint-*.partial", ".checkpoint-*.old"):
        for leftover in run.glob(pattern):
            shutil.rmtree(leftover, ignore_errors=True)
    for folder in damaged:
        aside = folder
        while aside.exists():
            aside = aside.with_name(f"damaged-{aside.name}")
        folder.rename(aside)


def _verified_state(folder: Path) -> dict[str, Any]:
    state = json.loads((folder / STATE).read_text(encoding="utf-8"))
    if state["format_version"] > FORMAT_VERSION:
        raise UserError(
            f"{folder} has format version {state['format_version']}, and this egrsd-ds reads up "
            f"to {FORMAT_VERSION}. Upgrade it."
        )
    if state.pop("sha256") != _digest(state):
        raise ValueError(f"{STATE} does not match its checksum")
    for name, expected in state["files"].items():
        with (folder / name).open("rb") as file:
            if hashlib.file_digest(file, "sha256").hexdigest() != expected:
                raise ValueError(f"{name} does not match its checksum")
    return state


def _digest(content: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
