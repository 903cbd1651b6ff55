"""Runs the user's code beside the sampler, in this process, with a limit on each call's time."""

import contextlib
import ctypes
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future, InvalidStateError
from typing import Any, TypeVar

from egrsd_ds.launch.heartbeat import count_as_progress

T = TypeVar("T")

_Job = tuple[Callable[[], Any], Future[Any]]


class Overran(Exception):
    """A call did not return in time."""


class _Interrupt(BaseException):
    """Raised inside a call that was given up, so that a busy loop does not keep its core."""


class Lane:
    """One thread that makes calls one after another, as some libraries, like sqlite3, demand."""

    def __init__(self) -> None:
        self._running: tuple[threading.Thread, queue.SimpleQueue[_Job | None]] | None = None

    def submit(self, call: Callable[[], T], seconds: float | None) -> Future[T]:
        """The future raises `Overran` after so many seconds, and later calls get a new thread."""
        if self._running is None:
            jobs = queue.SimpleQueue[_Job | None]()
            thread = threading.Thread(target=_serve, args=(jobs,), name="episode", daemon=True)
            thread.start()
            self._running = thread, jobs
        future: Future[T] = Future()
        inner: Future[T] = Future()
        count_as_progress(future)
        timer = threading.Timer(seconds or 0, _fail, (inner, Overran()))
        timer.daemon = True

        def settle(_: object) -> None:
            timer.cancel()
            if (error := inner.exception()) is None:
                future.set_result(inner.result())
                return
            if isinstance(error, Overran):
                self.close(interrupt=True)
            future.set_exception(error)

        inner.add_done_callback(settle)
        self._running[1].put((call, inner))
        if seconds is not None:
            timer.start()
        return future

    def close(self, *, interrupt: bool = False) -> None:
        """Let the thread end. One that is blocked outside Python is left behind."""
        running, self._running = self._running, None
        if running is None:
            return
        thread, jobs = running
        if interrupt and thread.ident is not None:
            target = ctypes.c_ulong(thread.ident)
            ctypes.pythonapi.PyThreadState_SetAsyncExc(target, ctypes.py_object(_Interrupt))
        jobs.put(None)


def _serve(jobs: "queue.SimpleQueue[_Job | None]") -> None:
    with contextlib.suppress(_Interrupt):
        while (job := jobs.get()) is not None:
            call, future = job
            try:
                result = call()
            except Exception as error:
                _fail(future, error)
            else:
                with contextlib.suppress(InvalidStateError):
                    future.set_result(result)


def _fail(future: Future[Any], error: Exception) -> None:
    with contextlib.suppress(InvalidStateError):  # it has ended otherwise
        future.set_exception(error)
