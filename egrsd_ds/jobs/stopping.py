"""Notices a request to save and exit: a signal, or the death of DeepSpeed's launcher."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import psutil

from egrsd_ds.launch.heartbeat import note_progress
from egrsd_ds.rewards.process import STOP_SIGNALS
from egrsd_ds.terminal import drop_lost_output

# What users, closed terminals and batch schedulers send before they end a job.
_SIGNALS = (*STOP_SIGNALS, signal.SIGXCPU)
_SECONDS_BETWEEN_LOOKS = 0.2


class StopRequest:
    """Call it to learn whether this rank has been asked to stop.

    The samplers ask at every token, so the asking also counts as progress.
    """

    def __init__(self) -> None:
        self.signal: int | None = None
        self._launchers = _deepspeed_ancestors()
        self._looked_at = 0.0

    def __call__(self) -> bool:
        note_progress()
        if self.signal is None and time.monotonic() - self._looked_at > _SECONDS_BETWEEN_LOOKS:
            self._looked_at = time.monotonic()
            if not all(map(is_alive, self._launchers)):
                self.signal = signal.SIGTERM
        return self.signal is not None

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Catch the signals inside the block. A second Ctrl-C interrupts at once."""

        def note(number: int, _frame: object) -> None:
            if number == self.signal == signal.SIGINT:
                raise KeyboardInterrupt
            self.signal = self.signal or number
            drop_lost_output()

        main = threading.current_thread() is threading.main_thread()
        under_nohup = signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
        caught = [n for n in _SIGNALS if main and not (n == signal.SIGHUP and under_nohup)]
        previous = {number: signal.signal(number, note) for number in caught}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)


def _deepspeed_ancestors() -> list[psutil.Process]:
    """The `deepspeed` command and its child, which a signal can end without reaching us."""
    found = []
    with suppress(psutil.Error):
        for parent in psutil.Process().parents()[:2]:
            words = parent.cmdline()[:4]
            if not any(
                word.rpartition("/")[2] in ("deepspeed", "ds") or "deepspeed.launcher." in word
                for word in words
                if " " not in word
            ):
                break
            found.append(parent)
    return found


def is_alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False
