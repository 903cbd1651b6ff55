"""The background thread that carries an outbox to MLflow, in order, through outages."""

import bisect
import logging
import math
import shlex
import threading
import time
from collections import deque
from pathlib import Path

from egrsd_ds.errors import UserError
from egrsd_ds.tracking.credentials import brief
from egrsd_ds.tracking.lookup import ExperimentRefused
from egrsd_ds.tracking.outbox import Outbox, Progress, Record
from egrsd_ds.tracking.retries import RATE_LIMITED, RetryingClient, error_code, is_busy
from egrsd_ds.tracking.run import RunWriter, find_or_create
from egrsd_ds.tracking.store import Store

logger = logging.getLogger(__name__)

_INTERVAL = 2.0  # seconds between rounds, so that fast steps share a request
_LONGEST_INTERVAL = 30.0  # the same, during an outage
_PATIENCE = 20.0  # seconds that `flush` waits for one answer
_START_PATIENCE = 120.0  # the same, for importing MLflow and creating a store
_SLOWEST_UPLOAD = 100_000  # bytes a second; a stalled upload meets MLflow's socket timeout sooner
_METRICS_PER_REQUEST = 1000
_NO_ACCESS = ("PERMISSION_DENIED", "UNAUTHENTICATED", "CUSTOMER_UNAUTHORIZED")


class Sender:
    """Works in rounds. A round sends all that is waiting, or ends when the store fails."""

    def __init__(self, outbox: Outbox, store: Store) -> None:
        self._outbox = outbox
        self._store = store
        self._client: RetryingClient | None = None
        self._writer: RunWriter | None = None
        self._progress = Progress()
        self._changed = threading.Condition()
        self._requested = 0  # calls of flush so far
        self._answered = 0  # how many of them a whole round has followed
        self._complete = False  # the last round left nothing waiting
        self._deadline = math.inf  # for the request under way
        self._stopped = False
        self._in_outage = False
        self._warned: set[str] = set()
        # A daemon, so that a server that never answers cannot keep the process alive.
        threading.Thread(target=self._work, name="egrsd-mlflow", daemon=True).start()

    def flush(self, timeout: float | None = None) -> bool:
        """Start a round and wait while it makes progress. True if nothing is left waiting."""
        end = math.inf if timeout is None else time.monotonic() + timeout
        with self._changed:
            self._requested += 1
            request = self._requested
            self._changed.notify_all()
            while self._answered < request and not self._stopped:
                now = time.monotonic()
                if now >= self._deadline:
                    self._report_outage(f"MLflow at {self._store.address} does not answer.")
                if now >= min(end, self._deadline):
                    return False
                self._changed.wait(min(end - now, 0.2))
            return self._complete

    def close(self) -> bool:
        """Flush, then leave the folder alone, since its lock is about to be released."""
        try:
            return self.flush()
        finally:
            with self._changed:
                self._stopped = True
                self._changed.notify_all()

    def _work(self) -> None:
        interval = _INTERVAL
        while not self._stopped:
            request = self._requested
            try:
                self._round(retry_deferred=request > self._answered)
            except Exception as error:
                self._writer = None
                self._report_failure(error)
                interval = min(2 * interval, _LONGEST_INTERVAL)
            else:
                if self._in_outage and not self._stopped:
                    logger.info("MLflow is back, and has been sent what it missed.")
                self._in_outage, interval = False, _INTERVAL
            with self._changed:
                self._complete = not (self._in_outage or self._progress.deferred)
                self._answered, self._deadline = request, math.inf
                self._changed.notify_all()
                if self._requested == request and not self._stopped:
                    self._changed.wait(interval)

    def _round(self, retry_deferred: bool) -> None:
        if self._writer is None:
            self._connect()
        progress, records = self._progress, self._outbox.records
        start = bisect.bisect(records, progress.through, key=lambda record: record.number)
        batches = _batches(records[start:])
        if retry_deferred and progress.deferred:
            deferred = set(progress.deferred)
            batches.extendleft([r] for r in reversed(records) if r.number in deferred)
            progress.deferred = [r.number for r in records if r.number in deferred]
        while batches and not self._stopped:
            batch = batches.popleft()
            # The artifact store may be another server, whose trouble should hold up no metric.
            is_file = batch[0].kind in ("table", "artifact")
            error = self._try(batch)
            if self._stopped:
                return
            if error and not is_busy(error):
                self._connect()  # raises in an outage; the batch is suspect only if this works
                if self._progress is not progress:  # the run was deleted under us
                    return self._round(retry_deferred)
                error = self._try(batch)
            if error is None:
                self._note(batch, deferred=False)
            elif (is_busy(error) or error_code(error) in _NO_ACCESS) and not is_file:
                raise error  # it says nothing about the record that met it
            elif len(batch) > 1:
                batches.extendleft([record] for record in reversed(batch))
            else:
                self._pass_over(batch[0], error)

    def _connect(self) -> None:
        if self._client is None:
            self._allow(_START_PATIENCE)
            self._client = RetryingClient(self._store.client(), self._pause)
        self._allow(_PATIENCE)
        run = find_or_create(self._client, self._store, self._outbox)
        self._writer = RunWriter(self._client, run)
        state = self._outbox.state
        self._progress = state.runs.setdefault(run.info.run_id, Progress())
        state.run_id, state.experiment_id = run.info.run_id, run.info.experiment_id
        with self._changed:
            if not self._stopped:
                self._outbox.save_state()

    def _try(self, batch: list[Record]) -> Exception | None:
        assert self._writer is not None
        self._allow(_PATIENCE)
        try:
            self._send(self._writer, batch)
        except Exception as error:
            return error
        return None

    def _send(self, writer: RunWriter, batch: list[Record]) -> None:
        record, body = batch[0], batch[0].body
        if record.slot and self._outbox.latest[record.slot] is not record:
            return
        match record.kind:
            case "params":
                writer.params(body)
            case "tags":
                writer.tags(body)
            case "metrics":
                writer.metrics(batch)
            case "status":
                writer.status(body["status"], record.time)
            case "table":
                if (text := self._outbox.table(record)) is None:
                    raise UserError("it was lost to a full disk")
                self._allow(_PATIENCE + len(text) / _SLOWEST_UPLOAD)
                writer.table(body["name"], text)
            case "artifact":
                if not (files := self._outbox.artifact_files(record)):
                    raise UserError(f"{body['source']} is gone or empty")
                for file, name in files:
                    self._allow(_PATIENCE + file.stat().st_size / _SLOWEST_UPLOAD)
                    writer.file(file, Path(body["destination"] or "", name.parent))

    def _pass_over(self, record: Record, error: Exception) -> None:
        """Drop a record that can never be sent; keep one that might for the next flush."""
        hopeless = isinstance(error, UserError) or error_code(error) == "INVALID_PARAMETER_VALUE"
        self._note([record], deferred=not hopeless)
        if (subject := f"{record.kind} {hopeless}") not in self._warned:
            self._warned.add(subject)
            outcome = "It is left out." if hopeless else f"To try again: {self._sync_command()}"
            logger.warning(
                "MLflow did not take one %s record (%s). %s", record.kind, brief(error), outcome
            )

    def _note(self, batch: list[Record], deferred: bool) -> None:
        numbers = [record.number for record in batch]
        with self._changed:
            if self._stopped:
                return
            progress = self._progress
            progress.through = max(progress.through, *numbers)
            others = [number for number in progress.deferred if number not in numbers]
            progress.deferred = others + numbers if deferred else others
            self._outbox.save_state()
            if not deferred:
                self._outbox.release(batch[0])

    def _allow(self, seconds: float) -> None:
        self._deadline = time.monotonic() + seconds

    def _pause(self, seconds: float, status: int) -> None:
        """Before a retry. A server that limits our rate is alive, so `flush` waits for it."""
        if status == RATE_LIMITED:
            self._deadline = max(self._deadline, time.monotonic() + seconds + _PATIENCE)
        with self._changed:
            if self._changed.wait_for(lambda: self._stopped, seconds):
                raise InterruptedError("the job has ended")

    def _report_failure(self, error: Exception) -> None:
        if isinstance(error, ExperimentRefused):
            remedy = f"Nothing is lost: {self._sync_command()} --experiment NAME sends it all."
            self._report_outage(str(error), remedy)
        elif isinstance(error, UserError):
            self._report_outage(str(error))
        else:
            self._report_outage(f"Cannot log to MLflow at {self._store.address} ({brief(error)}).")

    def _report_outage(self, problem: str, remedy: str | None = None) -> None:
        remedy = remedy or (
            "What it misses is kept and sent when it is back. To send it after this job has "
            f"ended: {self._sync_command()}"
        )
        with self._changed:
            if not self._in_outage and not self._stopped:
                logger.warning("%s %s", problem, remedy)
            self._in_outage = True

    def _sync_command(self) -> str:
        return shlex.join(["egrsd", "sync", str(self._outbox.folder)])


def _batches(records: list[Record]) -> deque[list[Record]]:
    """Neighbouring metrics records travel together, and any other record alone."""
    batches: deque[list[Record]] = deque()
    room = 0
    for record in records:
        size = len(record.body["values"]) if record.kind == "metrics" else _METRICS_PER_REQUEST
        if 0 < size <= room:
            batches[-1].append(record)
            room -= size
        else:
            batches.append([record])
            room = _METRICS_PER_REQUEST - size
    return batches
