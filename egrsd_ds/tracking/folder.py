"""The run folder: a fresh name for it, and a lock so that only one job writes it."""

import contextlib
import errno
import fcntl
import itertools
import logging
import os
import re
import socket
import time
from collections.abc import Iterator
from pathlib import Path

from egrsd_ds.errors import UserError

logger = logging.getLogger(__name__)

LOCK_FILE = ".lock"
_held: set[int] = set()  # descriptors of this process's locks


def new_run_folder(name: str) -> Path:
    """Create `runs/<date-time>-<name>`, numbered if another job took that name first."""
    label = re.sub(r"[^\w.-]+", "-", name).strip("-.")[:50] or "run"
    stem = f"{time.strftime('%Y%m%d-%H%M%S')}-{label}"
    runs = Path("runs")
    try:
        runs.mkdir(exist_ok=True)
        for number in itertools.count(1):
            folder = runs / (stem if number == 1 else f"{stem}-{number}")
            with contextlib.suppress(FileExistsError):
                folder.mkdir()
                break
    except OSError as error:
        raise _unwritable(runs, error) from None
    return folder


def output_folder(given: str | None, name: str) -> Path:
    return Path(given).expanduser() if given else new_run_folder(name)


@contextlib.contextmanager
def locked(folder: str | Path) -> Iterator[Path]:
    """Create `folder` and keep other jobs out of it. The lock ends with this process."""
    folder = Path(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # The file is never removed: a job that had opened it would lock a file nobody else sees.
        descriptor = os.open(folder / LOCK_FILE, os.O_RDWR | os.O_CREAT, 0o666)
    except OSError as error:
        raise _unwritable(folder, error) from None
    _held.add(descriptor)
    earlier = None
    try:
        earlier = _acquire(descriptor, folder)
        yield folder
    finally:
        if descriptor in _held:
            _held.remove(descriptor)
            if earlier is not None:  # so that a job which was refused has changed nothing
                _label(descriptor, earlier)
            with contextlib.suppress(OSError):
                fcntl.flock(descriptor, fcntl.LOCK_UN)
            os.close(descriptor)


def _acquire(descriptor: int, folder: Path) -> bytes:
    """Take the lock and write who holds it. Returns what the file said before."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            holder = os.pread(descriptor, 200, 0).decode(errors="replace").strip()
            raise UserError(
                f"{folder} is in use by another job ({holder or 'just starting'}). "
                "Wait for it to end, stop it, or choose another --output-dir."
            ) from None
        logger.warning(
            "Cannot lock %s (%s): make sure that no other job writes to it.", folder, error.strerror
        )
    holder = f"process {os.getpid()} on {socket.gethostname()}, since {time.strftime('%F %T')}"
    if job := os.environ.get("SLURM_JOB_ID"):
        holder += f", Slurm job {job}"
    earlier = os.pread(descriptor, 200, 0)
    _label(descriptor, f"{holder}\n".encode())
    return earlier


def _label(descriptor: int, text: bytes) -> None:
    with contextlib.suppress(OSError):  # on a full disk the lock holds without its label
        os.ftruncate(descriptor, 0)
        os.pwrite(descriptor, text, 0)


def _unwritable(folder: Path, error: OSError) -> UserError:
    in_the_way = isinstance(error, FileExistsError | NotADirectoryError)
    cause = "a file is in the way" if in_the_way else error.strerror
    return UserError(f"Cannot write to the folder {folder}: {cause}. Choose another --output-dir.")


def _drop_inherited_locks() -> None:
    # A forked worker shares its parent's flock, and would hold it after the parent was killed.
    while _held:
        os.close(_held.pop())


os.register_at_fork(after_in_child=_drop_inherited_locks)
