"""A queue of gradings, served by one thread for each worker process."""

import contextlib
import logging
import os
import pickle
import queue
import threading
from concurrent.futures import Future, InvalidStateError, wait
from dataclasses import dataclass
from typing import Any

from egrsd_ds.config.reward import GradingSettings
from egrsd_ds.errors import UserError
from egrsd_ds.rewards.process import WorkerLost, WorkerProcess
from egrsd_ds.rewards.verdict import Verdict

logger = logging.getLogger(__name__)

_MOST_WORKERS_BY_DEFAULT = 4  # a grading takes milliseconds, and a worker tens of megabytes
_MOST_CODE_WORKERS_BY_DEFAULT = 16


@dataclass(frozen=True)
class Job:
    """The arguments of the worker's grading function, and the answer to report if it is killed."""

    arguments: tuple[Any, ...]
    answer: str | None
    row: str = ""  # how an error names it


class WorkerPool:
    """Runs jobs in workers, and replaces each worker that overruns or dies.

    Those that compare answers start with the first job, since a run of plain integers has none.
    """

    def __init__(self, settings: GradingSettings) -> None:
        self.started: Future[None] = Future()  # how the first worker's start went
        self._settings = settings
        self._owner = os.getpid()
        self._directory = os.getcwd()
        self._jobs: queue.SimpleQueue[tuple[Job, Future[Verdict]] | None] = queue.SimpleQueue()
        self._lock = threading.Lock()
        self._closed = False
        self._cancelled = threading.Event()
        self._unfinished: set[Future[Verdict]] = set()
        self._warned: set[str] = set()
        self._threads: list[threading.Thread] = []
        if settings.gives_feedback:
            self._start()

    def submit(self, job: Job) -> Future[Verdict]:
        if os.getpid() != self._owner:
            raise RuntimeError("A Grader does not survive a fork. Make one in this process.")
        future: Future[Verdict] = Future()
        with self._lock:
            if self._closed:
                raise RuntimeError("This Grader is closed.")
            if not self._threads:
                self._start()
            self._unfinished.add(future)
            future.add_done_callback(self._unfinished.discard)
            self._jobs.put((job, future))
        return future

    def close(self, *, cancel: bool) -> None:
        """End the workers, after the jobs in the queue unless those are to be cancelled."""
        if os.getpid() != self._owner:
            return
        with self._lock:
            self._closed = True
        try:
            if not cancel:
                wait(self._unfinished.copy())
        finally:
            self._cancelled.set()  # also ends the wait for a worker that is still starting
            for _ in self._threads:
                self._jobs.put(None)
        for thread in self._threads:
            thread.join()

    def _start(self) -> None:
        for i in range(self._settings.grade_workers or _default_workers(self._settings.grader)):
            self._threads.append(
                threading.Thread(target=self._serve, name=f"grader-{i}", daemon=True)
            )
            self._threads[-1].start()

    def _serve(self) -> None:
        worker = WorkerProcess(self._settings, self._directory, self._cancelled)
        try:
            while True:
                self._start_ahead(worker)
                item = self._jobs.get()
                if item is None:
                    return
                job, future = item
                if self._cancelled.is_set():
                    future.cancel()
                if future.set_running_or_notify_cancel():
                    try:
                        future.set_result(self._noted(self._run(worker, job), job))
                    except Exception as error:
                        future.set_exception(error)
        finally:
            worker.stop()

    def _start_ahead(self, worker: WorkerProcess) -> None:
        """Have a worker ready before the next job. A failure is met again, and raised, by a job."""
        with contextlib.suppress(InvalidStateError):
            try:
                worker.ensure_started()
            except Exception as error:
                self.started.set_exception(error)
            else:
                self.started.set_result(None)

    def _run(self, worker: WorkerProcess, job: Job) -> Verdict:
        try:
            request = pickle.dumps(job.arguments)
        except Exception as error:
            raise UserError(
                f"A row cannot be sent to the reward function ({error}). "
                "Keep only values that pickle in the rows."
            ) from error
        try:
            try:
                return worker.grade(request, job.answer)
            except WorkerLost as lost:
                if lost.status != "error":
                    raise
                # Something else, such as the kernel short of memory, may have killed the worker.
                return worker.grade(request, job.answer)
        except UserError as error:
            raise UserError(f"{error} The row was {job.row}.") from error
        except WorkerLost as lost:
            self._warn_once(lost.status, f"{lost} It scores 0, as will any more like it.")
            return Verdict(0.0, False, job.answer, lost.status, str(lost))

    def _noted(self, verdict: Verdict, job: Job) -> Verdict:
        """Tell of a zero that may be the fault of a limit or of a row's tests."""
        if verdict.limit:
            value = vars(self._settings)[verdict.limit[2:].replace("-", "_")]
            self._warn_once(
                verdict.limit,
                f"A reply's code passed {verdict.limit} {value:g}. It counts as wrong, as will any "
                f"more like it. The row was {job.row}.",
            )
        elif verdict.status == "error" and self._settings.grader == "code":
            self._warn_once(job.row, f"{verdict.detail} It scores 0. The row was {job.row}.")
        return verdict

    def _warn_once(self, kind: str, warning: str) -> None:
        if kind not in self._warned:
            self._warned.add(kind)
            logger.warning("%s", warning)


def _default_workers(grader: str) -> int:
    """Half of this rank's share of the cores. Code gets two, so one slow reply blocks no other."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    ranks = int(os.environ.get("LOCAL_WORLD_SIZE") or os.environ.get("LOCAL_SIZE") or 1)
    if grader == "code":
        return max(2, min(_MOST_CODE_WORKERS_BY_DEFAULT, cores // (2 * ranks)))
    return max(1, min(_MOST_WORKERS_BY_DEFAULT, cores // (2 * ranks)))
