"""What a rank tells the others about itself, a few times a second.

*Progress* is work that must come to an end: a token, a pass, a grading, a collective, a file that
is read. *Activity* is only the use of a processor, which an endless loop has too.
"""

import resource
import socket
import sys
import threading
import time
import traceback
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import psutil

BACKGROUND = "background"  # describes a process group whose collectives are no sign of progress

_PACKAGE = f"{Path(__file__).parents[1]}/"
_MOVED_KILOBYTES = 1024  # more than logging writes
_BUSY_SHARE = 0.1  # of one core; a rank that waits uses about a hundredth

_marks = 0
_waiting = False
_awaited: set[Future[Any]] = set()


def note_progress() -> None:
    """Say that a piece of work is done. It costs nothing, so call it for every token."""
    global _marks
    _marks += not _waiting


def count_as_progress(future: Future[Any]) -> None:
    """This rank is at work until `future` is done, which must have a time limit of its own."""
    _awaited.add(future)
    future.add_done_callback(_awaited.discard)


@contextmanager
def waiting_for_ranks() -> Iterator[None]:
    """Mark a wait for other ranks that is not a collective."""
    global _waiting
    _waiting = True
    try:
        yield
    finally:
        _waiting = False


@dataclass(frozen=True)
class Beat:
    number: int = 0
    progress: int = 0  # how many beats have seen some
    activity: int = 0
    collectives: dict[str, int] = field(default_factory=dict)  # how many it entered, by group
    waiting: bool = False
    place: str = ""  # the line that it has reached; empty in the caller's own code
    host: str = ""
    exited: bool = False
    verdict: str = ""  # why the job must end, once it knows


class Pulse:
    """Takes this process's beats, from another thread than the one that works."""

    def __init__(self, *, cuda: bool) -> None:
        self.worker = threading.get_ident()
        self._cuda = cuda
        self._last = Beat(host=socket.gethostname())
        self._marks, self._kilobytes = _marks, _kilobytes()
        self._stack: list[tuple[str, int, str]] = []
        self._clock, self._cpu, self._children_cpu = time.monotonic(), time.process_time(), 0.0

    def beat(self, verdict: str = "") -> Beat:
        top = sys._current_frames().get(self.worker)
        stack = [
            (frame.f_code.co_filename, line, frame.f_code.co_name)
            for frame, line in (traceback.walk_stack(top) if top else ())
        ]
        del top  # a frame keeps its tensors alive
        in_collective = any(file.endswith("distributed_c10d.py") for file, _, _ in stack)
        last, collectives, waiting = self._last, _collectives(), _waiting or in_collective
        progress = self._worked() or collectives != last.collectives
        activity = self._computed(stack, skip=progress or waiting)
        self._last = Beat(
            last.number + 1,
            last.progress + progress,
            last.activity + (progress or activity),
            collectives,
            waiting,
            _place(stack) or ("a collective" if in_collective else ""),
            last.host,
            verdict=verdict,
        )
        return self._last

    def _worked(self) -> bool:
        marked, self._marks = _marks != self._marks, _marks
        if moved := (kilobytes := _kilobytes()) - self._kilobytes >= _MOVED_KILOBYTES:
            self._kilobytes = kilobytes
        return marked or moved or bool(_awaited)

    def _computed(self, stack: list[tuple[str, int, str]], *, skip: bool) -> bool:
        clock, cpu = time.monotonic(), time.process_time() - time.thread_time()
        enough = _BUSY_SHARE * (clock - self._clock)
        # CUDA and NCCL spin while they wait, so there a busy core counts only if Python moves on.
        busy = cpu - self._cpu > enough and (stack != self._stack or not self._cuda)
        self._clock, self._cpu, self._stack = clock, cpu, stack
        if skip or busy:  # the children take a walk through /proc
            return not skip
        before, self._children_cpu = self._children_cpu, _children_cpu()
        return self._children_cpu - before > enough


def _collectives() -> dict[str, int]:
    from egrsd_ds.internals.torch import collectives_started, process_groups

    counts = {}
    for name, group in process_groups().items():
        if group.group_desc != BACKGROUND:
            with suppress(RuntimeError):  # gloo and NCCL count, but not every backend does
                counts[name] = collectives_started(group)
    return counts


def _kilobytes() -> int:
    """Grows while a model or a data set loads: the peak of memory, and the disk's traffic."""
    usage = resource.getrusage(resource.RUSAGE_SELF)
    return usage.ru_maxrss + (usage.ru_inblock + usage.ru_oublock) // 2


def _children_cpu() -> float:
    """Seconds used by the processes below this one, such as a compiler."""
    own = psutil.Process()
    seconds = sum(own.cpu_times()[2:4])
    for child in own.children(recursive=True):
        with suppress(psutil.Error):
            seconds += sum(child.cpu_times()[:4])
    return seconds


def _place(stack: list[tuple[str, int, str]]) -> str:
    ours = [entry for entry in stack if entry[0].startswith(_PACKAGE)]
    # Every exchange passes through world.py, so its caller says more.
    for file, line, name in sorted(ours, key=lambda entry: entry[0].endswith("/world.py")):
        return f"{name} ({file.removeprefix(_PACKAGE)}:{line})"
    return ""
