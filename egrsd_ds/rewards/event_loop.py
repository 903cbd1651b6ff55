"""Runs the user's asynchronous code on a thread of its own, since a notebook's has a loop."""

import asyncio
import concurrent.futures
import inspect
import threading
from collections.abc import Awaitable
from typing import Any, TypeVar

T = TypeVar("T")

_TICK = 0.1  # seconds between the moments at which a thread that awaits can be interrupted
_ALIVE_WITHIN = 1.0  # seconds in which an event loop that is not blocked runs a callback


class EventLoop:
    """One loop for many asynchronous calls, to which their clients and locks may be bound."""

    def __init__(self, name: str) -> None:
        self._name = name  # of its thread
        self._loop: asyncio.AbstractEventLoop | None = None
        self._lock = threading.Lock()
        self.suspect = False  # a call was given up, and it may be blocking the loop

    def start(self, awaitable: Awaitable[T]) -> concurrent.futures.Future[T]:
        return asyncio.run_coroutine_threadsafe(_guarded(awaitable), self._responsive())

    def resolved(self, result: Any) -> Any:
        """`result`, or if it can be awaited, what it comes to. An interrupt cancels it."""
        if not inspect.isawaitable(result):
            return result
        running = self.start(result)
        try:
            while not running.done():
                concurrent.futures.wait([running], _TICK)
        except BaseException:
            running.cancel()
            raise
        return running.result()

    def close(self) -> None:
        loop, self._loop = self._loop, None
        if loop is not None:
            loop.call_soon_threadsafe(loop.stop)

    def _responsive(self) -> asyncio.AbstractEventLoop:
        with self._lock:
            if self._loop is not None and self.suspect:
                self.suspect, answered = False, threading.Event()
                self._loop.call_soon_threadsafe(answered.set)
                if not answered.wait(_ALIVE_WITHIN):
                    self.close()
            if self._loop is None:
                self._loop = asyncio.new_event_loop()
                serve = self._loop.run_forever
                threading.Thread(target=serve, name=self._name, daemon=True).start()
            return self._loop


async def _guarded(awaitable: Awaitable[T]) -> T:
    try:
        return await awaitable
    except (SystemExit, KeyboardInterrupt) as error:  # either would end the loop
        raise RuntimeError(repr(error)) from error
