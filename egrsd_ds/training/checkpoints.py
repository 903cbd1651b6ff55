"""Checkpoints on disk: written whole or not at all, and checked when read.

A checkpoint is a PEFT adapter, or with full weights a transformers model, with more files.
`state.json` holds the format version, the progress, what the run was, and the SHA-256 of each other
file.

A checkpoint of format 1, which is LoRA's, has these files:

- `adapter_config.json`, `adapter_model.safetensors`: The adapter, in fp32.
- `optimizer.safetensors`: Adam's two moments for each parameter, unsharded and by name.
- `teacher.safetensors`: The adapter of an `ema` or `copy` teacher, in fp32.
- `queue.safetensors`: The rollouts that were sampled ahead, or under a lag the adapters that are
  still to sample. `generation.safetensors` is an older layout of it, which is still read.
- `state.json`: `format_version` (1), the step (which fixes both schedules), Adam's step count, the
  position in the data, the reward statistics, the MLflow run id, the settings, fingerprints of the
  models, the data and the other inputs, the grader's version, and a SHA-256 of every file.

Format 2 is for full weights, and is itself a model. `shards/` has `student/NAME`, `exp_avg/NAME`,
`exp_avg_sq/NAME` and for a moving teacher `teacher/NAME`, in fp32, and `published/` has the earlier
weights that are still to sample. Neither format needs a random state, since every random stream
follows from the seed.
"""

import logging
import shutil
from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from egrsd_ds.config.run_folder import ADAPTER, MODEL, checkpoint_folders
from egrsd_ds.config.training import LoopSettings, most_checkpoints
from egrsd_ds.errors import UserError
from egrsd_ds.models.checkpoint_state import DAMAGE, STATE, check_files, read_state, sealed
from egrsd_ds.tracking.staged_folder import StagedFolder, staged

if TYPE_CHECKING:
    from egrsd_ds.world import World

logger = logging.getLogger(__name__)

GENERATION = "generation.safetensors"  # waiting rollouts in an older layout, which is still read
_STAGED = ("checkpoint-*", f"{ADAPTER}-*", MODEL)


@dataclass(frozen=True)
class Checkpoint:
    folder: Path
    state: Mapping[str, Any]


def write_folder(target: Path, files: Mapping[str, bytes]) -> None:
    """Make `target` hold exactly `files`. At no moment does it hold only some of them."""
    with staged(target) as folder:
        for name, content in files.items():
            folder.write(name, content)


def save_checkpoint(
    target: Path,
    world: "World",
    fill: Callable[[StagedFolder], None],
    state: Callable[[], Mapping[str, Any]],
) -> None:
    """Every rank must call this and takes part in `fill`. Only rank 0 is asked for the `state`."""
    folder = StagedFolder(target)

    def seal() -> None:
        folder.write(STATE, sealed(state(), dict(sorted(digests.items()))))
        folder.commit()

    try:
        world.broadcast(folder.open)
        fill(folder)
        digests = world.gather(folder.digests)
        world.broadcast(seal)
    finally:
        if world.is_rank_zero:
            folder.discard()


def prune_checkpoints(run: Path, keep: int, spared: Container[int] = ()) -> None:
    """Remove all but the newest `keep` and those of the `spared` steps."""
    for step, old in list(checkpoint_folders(run).items())[:-keep]:
        if step not in spared:
            # Renamed first, so that a kill cannot leave half a checkpoint under its name.
            shutil.rmtree(old.rename(old.with_name(f".{old.name}.old")), ignore_errors=True)


def checkpoints_to_come(run: Path, loop: LoopSettings, done: int, last: int) -> int:
    """How many more checkpoints than now the run's folder will hold at once, at most."""
    return most_checkpoints(loop, done, last, len(checkpoint_folders(run)))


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
    for pattern in (".checkpoint-*.old", *(f".{x}.partial" for x in _STAGED)):
        for leftover in run.glob(pattern):
            shutil.rmtree(leftover, ignore_errors=True)
    for folder in damaged:
        aside = folder
        while aside.exists():
            aside = aside.with_name(f"damaged-{aside.name}")
        folder.rename(aside)


def _verified_state(folder: Path) -> dict[str, Any]:
    state = read_state(folder)
    check_files(state, folder, state["files"])
    return state
