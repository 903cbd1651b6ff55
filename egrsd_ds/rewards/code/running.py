"""One process in a sandbox: fed, listened to, and held to its limits.

- Time for one case or one call: `--grade-timeout` (5 s).
- Time for all tests together: 20 times that.
- Memory: `--grade-memory-mb` (1,024).
- Processes and threads: 64.
- Files: 64 MB and 10,000 files, in each of `/tmp` and `/dev/shm`.
- Printed output: 16 MB, and twice the expected output on top.

Time is the computing of all of the reply's processes. Sleeping counts half, and waiting for a core
or a disk counts a hundredth.
"""

import contextlib
import json
import os
import select
import socket
import time
from collections.abc import Callable
from typing import Any, Self

from egrsd_ds.rewards.code.sandbox import DISK, MOST_TASKS, Sandbox, unnamed_file
from egrsd_ds.rewards.code.usage import usage_of

MOST_OUTPUT = 16 << 20  # bytes
WHOLE_REPLY = 20  # all tests together may take this many times as long as one
_LONGEST_MESSAGE = 128 << 20
_TICK = 0.02  # seconds between two looks
_START_TICKS = 15_000  # imports from a cluster's shared disk can take minutes
_SLEEPING_CLOCK, _WAITING_CLOCK = 1 / 2, 1 / 100
_ERRORS_KEPT = 1 << 14


class NotStarted(Exception):
    """The sandbox failed before any code of the reply or the tests ran."""


class Lost(Exception):
    """The sandbox ended while it was in use."""


class OverLimit(Exception):
    """The message completes "The code ...". `flag` raises the limit, if one does."""

    def __init__(self, message: str, flag: str = "") -> None:
        super().__init__(message)
        self.flag = flag


class Clock:
    """Counts a sandbox's computing in full and its sleep by half, but hardly a wait for a core."""

    def __init__(self, limit: float, whole_limit: float) -> None:
        self._limit, self._whole_limit = limit, whole_limit
        self._computed = self._spent = self._lap = 0.0

    def next_test(self) -> None:
        self._lap = self._spent

    def advance(self, computed: float, at_least: float) -> None:
        self._spent += max(computed - self._computed, at_least)
        self._computed = max(computed, self._computed)
        if self._spent - self._lap > self._limit:
            raise OverLimit(f"passed the time limit of {self._limit:g} s", "--grade-timeout")
        if self._spent > self._whole_limit:
            limit = f"{self._whole_limit:g} s for all tests together"
            raise OverLimit(f"passed the time limit of {limit}", "--grade-timeout")


class Run:
    """Nothing here blocks for longer than a tick, whatever the process does."""

    def __init__(
        self,
        sandbox: Sandbox,
        clock: Clock,
        job: Any,
        given: bytes = b"",
        most_output: int = MOST_OUTPUT,
    ) -> None:
        self.output, self.errors = bytearray(), bytearray()
        self.exit_code: int | None = None
        self.is_over_a_limit = False  # and not another, which was looked at meanwhile
        self._sandbox, self._clock, self._room = sandbox, clock, most_output
        self._most_output, self._waited = most_output, 0.0
        self._unsent, self._heard = bytearray(), bytearray()
        self._searched, self._looked, self._is_ready = 0, time.monotonic(), False
        self._poll, self._readers = select.poll(), dict[int, Callable[[bytes], None]]()
        with contextlib.ExitStack() as cleanup, contextlib.ExitStack() as theirs:
            passed = [theirs.enter_context(unnamed_file(given)).fileno()]
            for reader in (self._take_output, self._take_errors):
                ours, writable = os.pipe()
                cleanup.callback(os.close, ours)
                theirs.callback(os.close, writable)
                passed.append(writable)
                self._listen(ours, reader)
            for descriptor in passed:  # another user opens /dev/stdin and /dev/stdout
                os.fchmod(descriptor, 0o666)
            self._channel, channel = socket.socketpair()
            cleanup.enter_context(self._channel).setblocking(False)
            passed.append(theirs.enter_context(channel).fileno())
            self._listen(self._channel.fileno(), self._take_message)
            self._listen(sandbox.control.fileno(), self._take_ending)
            with contextlib.suppress(ConnectionError):  # `start` says why
                socket.send_fds(sandbox.control, [b"run"], passed)
            self._cleanup = cleanup.pop_all()
        self.send(json.dumps(job).encode())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def start(self) -> None:
        """Wait until the process is about to run its job. This is off the clock."""
        with contextlib.suppress(Lost):
            for _ in range(_START_TICKS):
                if self._heard or self.exit_code is not None:
                    break
                self._pump()
        if not self._heard:
            said = self.errors.decode(errors="replace").strip() or self._sandbox.last_words()
            raise NotStarted(said.rpartition("\n")[2][:500] or "it gave no reason")
        self._is_ready = True
        self.receive()

    def send(self, line: bytes) -> None:
        self._unsent += line + b"\n"
        self._write()

    def receive(self, meanwhile: Callable[[], object] = bool) -> bytes | None:
        """The next line, or None once the process has ended. `meanwhile` is called each tick."""
        while (end := self._heard.find(b"\n", self._searched)) < 0:
            self._searched = len(self._heard)
            has_ended, looked = self.exit_code is not None, self._looked
            try:
                if not self._pump(0 if has_ended else _TICK) and has_ended:
                    return None
            except OverLimit:
                self.is_over_a_limit = True
                raise
            if self._looked > looked:
                meanwhile()
        line, self._searched = bytes(self._heard[:end]), 0
        del self._heard[: end + 1]
        return line

    def finish(self) -> None:
        """Wait for the end of a program."""
        while self.receive() is not None:
            pass

    def check(self, waited: float = 0.0) -> None:
        """Raise `OverLimit` if a limit has been passed."""
        usage = usage_of(self._sandbox)
        self._looked = time.monotonic()
        self._check_memory(usage.memory)
        if usage.tasks > MOST_TASKS:
            raise OverLimit(f"started more than {MOST_TASKS} processes and threads")
        pace = _SLEEPING_CLOCK if usage.is_asleep else _WAITING_CLOCK
        self._clock.advance(usage.seconds, waited * pace)

    def _pump(self, timeout: float = _TICK) -> bool:
        """Move what can be moved, and say whether there was any."""
        channel = self._channel.fileno()
        if channel in self._readers:
            self._poll.modify(channel, select.POLLIN | (select.POLLOUT if self._unsent else 0))
        began = time.monotonic()
        events = self._poll.poll(timeout * 1000)
        # No more than was asked for, so that a job which is suspended loses no time.
        self._waited += min(time.monotonic() - began, timeout)
        for descriptor, event in events:
            if event & select.POLLOUT:
                self._write()
            if event & ~select.POLLOUT:
                self._read(descriptor)
        if self._is_ready and time.monotonic() - self._looked >= _TICK:
            self.check(self._waited)
        if not self._is_ready or self._looked > began:
            self._waited = 0.0
        return bool(events)

    def _listen(self, descriptor: int, reader: Callable[[bytes], None]) -> None:
        self._readers[descriptor] = reader
        self._poll.register(descriptor, select.POLLIN)

    def _read(self, descriptor: int) -> None:
        try:
            data = os.read(descriptor, 1 << 18)
        except ConnectionError:
            data = b""
        self._readers[descriptor](data)
        if not data:
            del self._readers[descriptor]
            self._poll.unregister(descriptor)

    def _write(self) -> None:
        try:
            del self._unsent[: self._channel.send(self._unsent)]
        except BlockingIOError:
            pass
        except ConnectionError:
            self._unsent.clear()

    def _take_output(self, data: bytes) -> None:
        self._count(data)
        self.output += data

    def _take_errors(self, data: bytes) -> None:
        self._count(data)
        self.errors = (self.errors + data)[-_ERRORS_KEPT:]

    def _count(self, data: bytes) -> None:
        self._room -= len(data)
        if self._room < 0:
            raise OverLimit(f"printed more than {self._most_output >> 20} MB")

    def _take_message(self, data: bytes) -> None:
        self._heard += data
        if len(self._heard) > _LONGEST_MESSAGE:
            raise OverLimit(f"passed on a value of more than {_LONGEST_MESSAGE >> 20} MB")

    def _take_ending(self, data: bytes) -> None:
        try:
            ending = json.loads(data)
        except ValueError:
            raise Lost(self._sandbox.last_words().rpartition("\n")[2][:500] or "killed") from None
        if ending.get("overfull"):
            raise OverLimit(f"wrote {DISK >> 20} MB of files, or too many files")
        self.exit_code = ending["code"]
        self._check_memory(ending["peak"])

    def _check_memory(self, used: int) -> None:
        if used > self._sandbox.memory:
            limit = f"{self._sandbox.memory >> 20} MB"
            raise OverLimit(f"passed the memory limit of {limit}", "--grade-memory-mb")
