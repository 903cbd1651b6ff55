"""Checks, before the first step, on the disk that sharded checkpoints will be written to."""

import os
import shutil
import socket
import time
import uuid
from dataclasses import dataclass
from pathlib import Path

from egrsd_ds.errors import UserError
from egrsd_ds.models.trainable import MOMENTS
from egrsd_ds.tracking.files import write_atomic, writing
from egrsd_ds.world import World

_SECONDS_TO_APPEAR = 10  # on a network disk
_FP32 = 4


@dataclass(frozen=True)
class DiskUse:
    """Bytes that a run with full weights writes."""

    checkpoint: int
    model: int  # the run's result

    def of_run(self, checkpoints: int) -> int:
        return checkpoints * self.checkpoint + self.model


def disk_use(parameters: int, itemsize: int, teacher: str | None, untrained_bytes: int) -> DiskUse:
    """A checkpoint has the model, the fp32 student with its moments, and a teacher that moves."""
    moving = {"ema": _FP32, "copy": itemsize}.get(teacher or "", 0)
    model = parameters * itemsize + untrained_bytes
    return DiskUse(model + parameters * ((1 + len(MOMENTS)) * _FP32 + moving), model)


def require_shared(folder: Path, world: World) -> None:
    """Refuse a folder that any rank does not see as rank 0 does. Every rank must call this."""
    if world.size == 1:
        return

    def mark() -> Path:
        with writing(folder, "Earlier checkpoints", "again"):
            write_atomic(marker := folder / f".{uuid.uuid4().hex}.partial", b"")
        return marker

    def look() -> None:
        deadline = time.monotonic() + _SECONDS_TO_APPEAR
        while not (marker.exists() and os.access(folder, os.W_OK)):
            if time.monotonic() > deadline:
                raise UserError(
                    f"Rank {world.rank} on {socket.gethostname()} cannot write to the {folder} "
                    "that rank 0 sees. With --tuning full each rank saves its own shards, so "
                    "give an --output-dir on a disk that all nodes share."
                )
            time.sleep(0.2)

    marker = world.broadcast(mark)
    try:
        world.together(look)
    finally:
        if world.is_rank_zero:
            marker.unlink(missing_ok=True)


def require_room(folder: Path, checkpoints: int, checkpoint_bytes: int, result_bytes: int) -> None:
    """Refuse a disk that cannot take so many more checkpoints and the run's result."""
    total, _, free = shutil.disk_usage(folder)
    needed = DiskUse(checkpoint_bytes, result_bytes).of_run(checkpoints)
    if total and needed > free:  # some mounted object stores report no size
        fitting = (free - result_bytes) // checkpoint_bytes
        remedy = "Make room, or give another --output-dir."
        if fitting > 0:
            fewer = "--save-steps 0" if fitting == 1 else "a higher --save-steps"
            remedy += f" Or keep fewer at once, with {fewer}"
            remedy += " or a lower --keep-checkpoints." if fitting > 2 else "."
        raise UserError(
            f"{folder} has {_size(free)} free, and this run needs {_size(needed)}: "
            f"{_size(checkpoint_bytes)} for each of {checkpoints} more checkpoints at once, and "
            f"{_size(result_bytes)} for the model. {remedy}"
        )


def _size(count: int) -> str:
    return f"{count / 2**30:,.1f} GB" if count >= 2**30 else f"{count / 2**20:,.1f} MB"
