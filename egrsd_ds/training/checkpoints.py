"""Checkpoints on disk: written whole or not at all, and checked when read.

A checkpoint is a PEFT adapter with a few more files. `state.json` holds the format version, the
progress, what the run was, and the SHA-256 of each other file.
"""

import logging
import os
import shutil
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from egrsd_ds.config.run_folder import checkpoint_folders
from egrsd_ds.errors import RunError, UserError
from egrsd_ds.models.checkpoint_state import DAMAGE, STATE, check_file, read_state, sealed
from egrsd_ds.tracking.files import sync_folder

logger = logging.getLogger(__name__)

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


def save_checkpoint(run: Path, state: Mapping[str, Any], files: Mapping[str, bytes]) -> None:
    """Write `checkpoint-<step>`."""
    write_folder(run / f"checkpoint-{state['step']}", {**files, STATE: sealed(state, files)})


def prune_checkpoints(run: Path, keep: int, spared: Container[int] = ()) -> None:
    """Remove all but the newest `keep` and those of the `spared` steps."""
    for step, old in list(checkpoint_folders(run).items())[:-keep]:
        if step not in spared:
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
        except DAMAGE as error:
            logger.warning("Passing over %s, which is damaged: %s", folder, error)
            damaged.append(folder)
        except OSError as error:  # perhaps only for now, so it must not count as damage
            raise UserError(f"Cannot read {folder}: {error.strerror}.") from error
    return None, damaged


def clear_debris(run: Path, damaged: Sequence[Path]) -> None:
    """Remove unfinished saves, and rename damaged checkpoints so that they count for nothing."""
    for pattern in (".checkpoint-*.partial", ".checkpoint-*.old", ".adapter-*.partial"):
        for leftover in run.glob(pattern):
            shutil.rmtree(leftover, ignore_errors=True)
    for folder in damaged:
        aside = folder
        while aside.exists():
            aside = aside.with_name(f"damaged-{aside.name}")
        folder.rename(aside)


def _verified_state(folder: Path) -> dict[str, Any]:
    state = read_state(folder)
    for name in state["files"]:
        check_file(state, folder, name)
    return state
