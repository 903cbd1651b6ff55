"""Carries graded samples from every rank to rank 0 while the sampler is still at work.

A thread on each rank meets the others several times a second, in a gloo group of their own. So no
shared disk is needed, and nothing interleaves with the model's collectives.
"""

import functools
import queue
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, replace
from types import TracebackType
from typing import Any, Self

import torch.distributed as dist

from egrsd_ds.errors import RunError, UserError
from egrsd_ds.evaluation.sample_grading import with_verdict
from egrsd_ds.evaluation.samples_file import Sample
from egrsd_ds.launch.heartbeat import BACKGROUND, note_progress, waiting_for_ranks
from egrsd_ds.rewards.verdict import Verdict
from egrsd_ds.world import World, new_host_group

_SECONDS_BETWEEN_MEETINGS = 0.2


@dataclass(frozen=True)
class _Report:
    samples: Sequence[Sample] = ()
    finished: bool = False
    stopped: bool = False
    failure: Exception | None = None


@functools.cache
def _group(timeout: int) -> Any:
    return new_host_group(timeout, BACKGROUND)


class SampleQueue:
    """Every rank enters it, and leaves once all have finished. Rank 0's `keep` gets the samples.

    A failure or a stop on any rank reaches all of them.
    """

    def __init__(
        self,
        world: World,
        keep: Callable[[Sequence[Sample]], None],
        stop: Callable[[], bool],
        timeout: int,
    ) -> None:
        self._world, self._keep, self._stop = world, keep, stop
        self._group = _group(timeout) if world.size > 1 else None
        self._posted: queue.SimpleQueue[tuple[Sample, Future[Verdict] | None]] = queue.SimpleQueue()
        self._grading: list[tuple[Sample, Future[Verdict] | None]] = []
        self._sampled = threading.Event()
        self._stopped = False
        self._failure: Exception | None = None
        self._thread = threading.Thread(target=self._run, name="egrsd-samples", daemon=True)

    def post(self, sample: Sample, verdict: Future[Verdict] | None) -> None:
        note_progress()
        self._posted.put((sample, verdict))

    def should_stop(self) -> bool:
        """For the sampler, whose asking also shows that it has not hung."""
        note_progress()
        self._stopped = self._stopped or self._stop()
        return self._stopped or self._failure is not None

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if error is not None:
            self._failure = self._failure or RunError(f"Rank {self._world.rank} failed: {error!r}")
        self._sampled.set()
        with waiting_for_ranks():
            while self._thread.is_alive():
                self._thread.join(_SECONDS_BETWEEN_MEETINGS)
                self._stopped = self._stopped or self._stop()
        if error is None and self._failure is not None:
            raise self._failure

    def _run(self) -> None:
        try:
            while True:
                outcome = self._meet(self._report())
                self._stopped = self._stopped or outcome.stopped
                self._failure = self._failure or outcome.failure
                if outcome.finished or outcome.failure:
                    return
                pause = time.sleep if self._sampled.is_set() else self._sampled.wait
                pause(_SECONDS_BETWEEN_MEETINGS)
        except Exception as error:  # raised again in the sampler's thread
            self._failure = error

    def _report(self) -> _Report:
        sampled = self._sampled.is_set()  # read first: nothing is posted once it is set
        while not self._posted.empty():
            self._grading.append(self._posted.get())
        ready, waiting = [], []
        for sample, verdict in self._grading:
            try:
                if verdict is None or verdict.done():
                    ready.append(with_verdict(sample, verdict.result()) if verdict else sample)
                else:
                    waiting.append((sample, verdict))
            except (UserError, RunError) as error:
                self._failure = self._failure or error
        self._grading = list(waiting)
        return _Report(ready, sampled and not waiting, self._stopped, self._failure)

    def _meet(self, report: _Report) -> _Report:
        if self._group is None:
            return self._settle([report])
        reports: Any = [None] * self._world.size if self._world.is_rank_zero else None
        dist.gather_object(report, reports, dst=0, group=self._group)
        box: list[Any] = [self._settle(reports) if self._world.is_rank_zero else None]
        dist.broadcast_object_list(box, src=0, group=self._group)
        return box[0]

    def _settle(self, reports: Sequence[_Report]) -> _Report:
        """On rank 0: keep the samples, and decide for all."""
        outcome = _Report(
            finished=all(report.finished for report in reports),
            stopped=any(report.stopped for report in reports),
            failure=next((report.failure for report in reports if report.failure), None),
        )
        try:
            if samples := [sample for report in reports for sample in report.samples]:
                self._keep(samples)
        except RunError as error:
            return replace(outcome, failure=error)
        return outcome
