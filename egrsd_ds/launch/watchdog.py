"""Ends a job that has a dead or hung rank, and leaves a slow one alone.

A collective's own timeout cannot tell the two apart, so the groups get none to speak of. Instead
one thread of each rank trades heartbeats through the job's store, and another judges them; they
are two because a call to a frozen store never returns.
"""

import atexit
import json
import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, replace
from datetime import timedelta
from typing import Any

from egrsd_ds.launch import Layout
from egrsd_ds.launch.heartbeat import Beat, Pulse
from egrsd_ds.launch.liveness import Liveness

logger = logging.getLogger(__name__)

UNLIMITED = timedelta(days=20)  # its milliseconds still fit 32 bits
REMEDY = "What was saved is intact: run the same command again (`egrsd train` needs --resume)."

_SECONDS_BETWEEN_BEATS = 0.5
_RANKS_AT_FULL_RATE = 64  # every rank reads every beat, so a larger job beats more slowly
_SECONDS_BETWEEN_FIRST_BEATS = 0.05
_SECONDS_TO_LEAVE = 20  # after the verdict, before the process is ended by force
_UNUSED_TAG = 0x7EAD

_running: "Watchdog | None" = None


def running_watchdog() -> "Watchdog | None":
    return _running


class Watchdog:
    """`connect` gives a connection to the job's store that nothing else uses. It may block."""

    def __init__(
        self, layout: Layout, connect: Callable[[], Any], address: str, timeout: int, *, cuda: bool
    ) -> None:
        self._layout, self._connect = layout, connect
        self._interval = _SECONDS_BETWEEN_BEATS * max(layout.size / _RANKS_AT_FULL_RATE, 1)
        self._liveness = Liveness(layout.rank, layout.size, address, timeout, 4 * self._interval)
        self._pulse = Pulse(cuda=cuda)
        self._own = self._pulse.beat()
        self._received: dict[int, Beat] | None = None
        self._verdict = self._lost = ""
        self._closed = self._explained = False
        self._all_joined, self._exiting = threading.Event(), threading.Event()
        self._threads = [
            threading.Thread(target=target, name="egrsd-watchdog", daemon=True)
            for target in (self._exchange, self._judge)
        ]

    def start(self) -> str:
        """Return once every rank has joined, or with the reason for giving up."""
        global _running
        _running = self
        atexit.register(self._stop)
        for thread in self._threads:
            thread.start()
        while not self._all_joined.wait(self._interval):
            if self._verdict:
                return self.explain()
        return ""

    def follow(self, timeout: int | None) -> None:
        """Watch the calling thread from now on, with a new timeout if one is given."""
        self._pulse.worker = threading.get_ident()
        self._liveness.timeout = timeout or self._liveness.timeout

    def explain(self) -> str:
        """After a collective has failed: which rank is to blame, if any. The caller reports it."""
        time.sleep(7 * self._interval)  # for a silence to show, and the others to hear a verdict
        reason = self._verdict or self._lost
        self._explained = bool(reason)
        return reason

    def _exchange(self) -> None:
        with suppress(RuntimeError):  # the store ends with rank 0
            store = self._connect()
            self._send(store, self._own)
            store.append("joined", f"{self._layout.rank} ")
            self._trade(store)
            self._send(store, replace(self._own, exited=True))
            # Rank 0 lets the others leave its store first, or torch would print a stack on each.
            deadline = time.monotonic() + 2 * self._interval
            while self._layout.rank == 0 and time.monotonic() < deadline:
                if all(beat.exited for beat in _beats(store).values()):
                    break
                time.sleep(_SECONDS_BETWEEN_FIRST_BEATS)
        self._closed = True

    def _trade(self, store: Any) -> None:
        """Send this rank's beats and fetch the others', until it or rank 0 exits."""
        size, pause = self._layout.size, 0.0
        while not self._exiting.wait(pause):
            self._send(store, self._own)
            self._received = beats = _beats(store)
            if len(beats) >= size:
                self._all_joined.set()
            if 0 in beats and beats[0].exited:
                return
            hurry = len(beats) < size <= _RANKS_AT_FULL_RATE
            pause = _SECONDS_BETWEEN_FIRST_BEATS if hurry else self._interval

    def _send(self, store: Any, beat: Beat) -> None:
        store.set(f"beat/{self._layout.rank}", json.dumps(asdict(beat)))

    def _judge(self) -> None:
        since_verdict = 0.0
        # Time is counted in beats, so a job that was suspended as a whole has lost none.
        while not self._exiting.wait(self._interval) and not self._explained:
            self._own = self._pulse.beat(self._verdict)
            received, self._received = self._received, None
            self._liveness.observe(self._interval, self._own, received, closed=self._closed)
            self._lost = self._liveness.lost()
            if self._verdict:
                since_verdict += self._interval
                if since_verdict > _SECONDS_TO_LEAVE and self._own.place:
                    self._end_process()
            elif verdict := self._liveness.verdict():
                self._verdict = verdict
                _interrupt_collectives()
            elif notice := self._liveness.notice():
                with suppress(OSError):
                    logger.warning("%s", notice)

    def _end_process(self) -> None:
        """For a rank that is hung itself, or blocked on its GPU."""
        try:
            print(f"egrsd: {self._verdict} {REMEDY}", file=sys.stderr, flush=True)
        finally:
            os._exit(1)

    def _stop(self) -> None:
        if self._verdict or self._explained:
            signal.alarm(_SECONDS_TO_LEAVE)  # NCCL's teardown can wait for the lost rank
        self._exiting.set()
        for thread in self._threads:  # a thread that is in torch as Python ends aborts the process
            thread.join(4 * self._interval)


def _beats(store: Any) -> dict[int, Beat]:
    joined = sorted(set(map(int, store.get("joined").split())))
    texts = store.multi_get([f"beat/{rank}" for rank in joined])
    return {rank: Beat(**json.loads(text)) for rank, text in zip(joined, texts, strict=True)}


def _interrupt_collectives() -> None:
    """Make every wait on gloo raise. gloo has no abort, but closes a group when a wait times out.

    NCCL's groups are left alone: an aborted collective returns, with wrong values.
    """
    import torch
    import torch.distributed as dist

    from egrsd_ds.internals.torch import process_groups

    for group in process_groups().values():
        with suppress(RuntimeError, ValueError):
            if "gloo" in dist.get_backend(group):
                for peer in set(range(group.size())) - {group.rank()}:
                    with suppress(RuntimeError):
                        work = group.recv([torch.zeros(1)], peer, _UNUSED_TAG)
                        work.wait(timedelta(milliseconds=1))
