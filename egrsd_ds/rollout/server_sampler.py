"""`vllm serve` as a `Sampler`. Each rank sends its own requests, and they run as they come."""

import functools
import threading
from collections.abc import Callable, Sequence
from concurrent import futures
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from egrsd_ds.errors import UserError
from egrsd_ds.launch.idle import idling
from egrsd_ds.models.trainable import ModelWeights, Weights
from egrsd_ds.rollout.colocated import STILL_QUEUED, Queued, checked
from egrsd_ds.rollout.protocol import (
    Advance,
    Completion,
    FixedSampler,
    Request,
    Stop,
    T,
    no_episodes,
)
from egrsd_ds.rollout.publications import Publication, Publisher
from egrsd_ds.rollout.server_dispatch import Dispatcher
from egrsd_ds.world import World

_IDLE_SECONDS = 0.05  # between looks at `stop`


class _Requests:
    """A `FixedSampler`: the requests of one thread, for one version of the weights."""

    def __init__(
        self,
        dispatcher: Dispatcher,
        untrained: Publication,
        student: Publication,
        version: int,
        work: Callable[[], None] | None = None,
    ) -> None:
        self._dispatcher, self._work = dispatcher, work or self.wait
        self.untrained, self.student, self.version = untrained, student, version
        self._open: dict[Future[Completion], Publication] = {}
        self._settled = threading.Event()
        self._failure: BaseException | None = None

    def submit(self, requests: Sequence[Request]) -> list[Future[Completion]]:
        return [self._submit(request) for request in checked(requests)]

    def waiting(self, publication: Publication | None = None) -> bool:
        """Whether any request is unfinished, or any for that publication."""
        return any(publication in (None, each) for each in list(self._open.values()))

    def wait(
        self, stop: Stop = bool, advance: Advance = no_episodes, only: Publication | None = None
    ) -> None:
        """`only` waits for no other requests than those for that publication."""
        try:
            while self._failure is None and not stop():
                self._settled.clear()
                if advance(_IDLE_SECONDS):
                    continue
                if not self.waiting(only):
                    break
                with idling():
                    self._settled.wait(_IDLE_SECONDS)
        finally:
            if only is None:
                self.cancel()
        if (failure := self._failure) is not None:
            self.cancel()
            self._failure = None
            raise failure

    def cancel(self) -> None:
        for future in list(self._open):
            future.cancel()
            self._open.pop(future, None)

    def _submit(self, request: Request) -> Future[Completion]:
        publication, version = self.untrained if request.base else self.student, self.version
        future = Queued(self._work)
        self._open[future] = publication

        def deliver(done: Future[Completion]) -> None:
            with suppress(InvalidStateError, futures.CancelledError):
                if error := done.exception():
                    self._failure = self._failure or error
                    future.set_exception(error)
                else:
                    future.set_result(replace(done.result(), policy_version=version))
            self._open.pop(future, None)  # only now, since its callbacks may have submitted more
            self._settled.set()

        running = self._dispatcher.submit(request, publication)
        future.add_done_callback(lambda own: own.cancelled() and running.cancel())
        running.add_done_callback(deliver)
        return future


@dataclass(frozen=True, eq=False)
class _Job:
    """Work that was begun ahead, until its result is taken."""

    publication: Publication
    result: Future[Any]


class ServerSampler:
    """A server keeps a publication for as long as any rank may still ask for it."""

    name = "server"

    def __init__(
        self, dispatcher: Dispatcher, publisher: Publisher, untrained: Publication, world: World
    ) -> None:
        self._dispatcher, self._publisher, self._world = dispatcher, publisher, world
        self._requests = _Requests(dispatcher, untrained, untrained, 0, self.wait)
        self._published: dict[Publication, tuple[object, int]] = {}  # from what, and its version
        self._served: Publication | None = None  # where a server holds one at a time
        self._jobs: list[_Job] = []
        self._closing = threading.Event()

    def publish(self, weights: Weights | ModelWeights | None, version: int) -> None:
        requests = self._requests
        if requests.waiting():
            raise UserError(STILL_QUEUED)
        requests.student, requests.version = requests.untrained, version
        if weights is not None:
            requests.student = self._publication(weights, version, self._dispatcher.exclusive)

    def submit(self, requests: Sequence[Request]) -> list[Future[Completion]]:
        return self._requests.submit(requests)

    def wait(self, stop: Stop = bool, advance: Advance = no_episodes) -> None:
        requests, world = self._requests, self._world
        turns = dict.fromkeys([requests.untrained], no_episodes) | {requests.student: advance}
        try:
            while world.any(bool(advance(0)) or requests.waiting()) and not world.any(stop()):
                for publication, episodes in turns.items():
                    is_due = world.any(bool(episodes(0)) or requests.waiting(publication))
                    if is_due and self._serve(publication, stop):
                        world.together(
                            functools.partial(requests.wait, stop, episodes, publication)
                        )
            world.together(lambda: requests.wait(lambda: True))  # raises what failed meanwhile
        finally:
            requests.cancel()

    def ahead(
        self,
        snapshot: Weights | ModelWeights,
        version: int,
        work: Callable[[FixedSampler, Stop], T],
        stop: Stop = bool,
    ) -> Callable[[Stop], T]:
        publication = self._publication(snapshot, version, unchanged=True)
        self._serve(publication, stop)
        requests = _Requests(self._dispatcher, self._requests.untrained, publication, version)
        job, abandoned = _Job(publication, Future()), threading.Event()

        def run() -> None:
            try:
                found = work(requests, lambda: abandoned.is_set() or self._closing.is_set())
            except BaseException as error:
                job.result.set_exception(error)
            else:
                job.result.set_result(found)

        def result(stop: Stop) -> T:
            with idling():
                while not futures.wait([job.result], _IDLE_SECONDS).done:
                    if stop():
                        abandoned.set()
            self._jobs.remove(job)
            return job.result.result()

        self._jobs.append(job)
        threading.Thread(target=run, name=f"egrsd-sample-{version}", daemon=True).start()
        return result

    def close(self) -> None:
        """End the work that was begun ahead."""
        self._closing.set()
        self._requests.cancel()
        futures.wait([job.result for job in self._jobs], 60)

    def _publication(
        self, weights: Weights | ModelWeights, version: int, unchanged: bool
    ) -> Publication:
        """`unchanged` says that the same object under the same version has the same values."""
        if isinstance(weights, ModelWeights) != self._dispatcher.exclusive:
            kinds = "full weights", "an adapter"
            has, lacks = kinds if self._dispatcher.exclusive else kinds[::-1]
            raise UserError(f"This sampler was started for {has}, and cannot take {lacks}.")
        for publication, (earlier, its_version) in self._published.items():
            if unchanged and earlier is weights and its_version == version:
                return publication
        self._world.any(True)  # from here on, no rank asks for what this one no longer needs
        needed = {self._requests.student, self._served, *(job.publication for job in self._jobs)}
        retired = [publication for publication in self._published if publication not in needed]
        self._published = {k: x for k, x in self._published.items() if k in needed}
        self._dispatcher.retire(retired, on_servers=self._world.is_rank_zero)
        publication = self._publisher.publish(weights)
        self._published[publication] = weights, version
        return publication

    def _serve(self, publication: Publication, stop: Stop) -> bool:
        """Where servers hold one at a time, let earlier work end first. False if told to stop."""
        if not self._dispatcher.exclusive or publication is self._served:
            return True
        earlier = [job.result for job in self._jobs if job.publication is self._served]
        with idling():
            while futures.wait(earlier, _IDLE_SECONDS).not_done and not stop():
                pass
        if self._world.any(stop()):
            return False
        self._dispatcher.serve(publication)
        self._served = publication
        return True
