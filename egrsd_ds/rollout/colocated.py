"""The queue of a sampler that shares the trainer's process, and so works only when it is asked."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import replace

from egrsd_ds.errors import UserError
from egrsd_ds.models.trainable import ModelWeights, Weights
from egrsd_ds.rollout.arrivals import Arrivals, Fits
from egrsd_ds.rollout.protocol import (
    Advance,
    Completion,
    FixedSampler,
    OnDone,
    Request,
    Stop,
    T,
    no_episodes,
)

_IDLE_SECONDS = 0.02  # between looks at `stop` and the other ranks, while only tools are at work
STILL_QUEUED = "Requests for the earlier weights are still queued. Call wait() first."


def checked(requests: Sequence[Request]) -> list[Request]:
    """With their prompts as tuples, which their caller cannot change."""
    requests = [replace(request, prompt=tuple(request.prompt)) for request in requests]
    if not all(request.prompt and request.max_tokens >= 1 for request in requests):
        raise UserError("A request needs a prompt of at least one token, and max_tokens ≥ 1.")
    return requests


class Queued(Future[Completion]):
    """A future that has its sampler work when it is asked for its result, and so never hangs."""

    def __init__(self, work: Callable[[], None]) -> None:
        super().__init__()
        self._work = work

    def result(self, timeout: float | None = None) -> Completion:
        if not self.done():
            self._work()
        return super().result(timeout)


class ColocatedSampler(ABC):
    """A `Sampler` that collects requests, and decodes them together inside `wait`."""

    name: str

    def __init__(self) -> None:
        self._queue: list[tuple[Request, Future[Completion]]] = []
        self._version = 0

    def publish(self, weights: Weights | ModelWeights | None, version: int) -> None:
        if self._queue:
            raise UserError(STILL_QUEUED)
        self._version = version
        self._adopt(weights)

    def submit(self, requests: Sequence[Request]) -> list[Future[Completion]]:
        requests = checked(requests)
        futures: list[Future[Completion]] = [Queued(self.wait) for _ in requests]
        self._queue += zip(requests, futures, strict=True)
        return futures

    def wait(self, stop: Callable[[], bool] = bool, advance: Advance = no_episodes) -> None:
        try:
            while True:
                unfinished = advance(0 if self._queue else _IDLE_SECONDS)
                if self._on_any_rank(bool(self._queue)):
                    self._run_queue(stop, advance)
                elif not self._on_any_rank(bool(unfinished) and not stop()):
                    return
        finally:
            while self._queue:
                self._queue.pop()[1].cancel()

    def ahead(
        self,
        snapshot: Weights | ModelWeights,
        version: int,
        work: Callable[[FixedSampler, Stop], T],
        stop: Stop = bool,
    ) -> Callable[[Stop], T]:
        def result(stop: Stop) -> T:
            self.publish(snapshot, version)
            return work(self, stop)

        return result

    def _run_queue(self, stop: Callable[[], bool], advance: Advance) -> None:
        queued, self._queue = [entry for entry in self._queue if not entry[1].cancelled()], []
        delivered = 0

        def deliver(index: int, completion: Completion) -> None:
            nonlocal delivered
            delivered += 1
            if not (future := queued[index][1]).cancelled():
                future.set_result(replace(completion, policy_version=self._version))

        def expected() -> int:
            return max(advance(0) - (len(queued) - delivered), 0)

        def take(fits: Fits, idle: bool) -> list[Request] | None:
            unfinished = advance(_IDLE_SECONDS if idle and not self._queue else 0)
            start, offered, self._queue = len(queued), self._queue, []
            for entry in (entry for entry in offered if not entry[1].cancelled()):
                (queued if fits(entry[0]) else self._queue).append(entry)
            taken = [request for request, _ in queued[start:]]
            return taken if taken or (unfinished and not self._queue) else None

        try:
            requests = [request for request, _ in queued]
            self._generate(requests, deliver, stop, Arrivals(take, expected))
        finally:
            for _, future in queued:
                future.cancel()  # which leaves a finished one as it is

    @abstractmethod
    def _adopt(self, weights: Weights | ModelWeights | None) -> None:
        """Make these the weights of later calls to `_generate`."""

    @abstractmethod
    def _generate(
        self,
        requests: Sequence[Request],
        on_done: OnDone,
        stop: Callable[[], bool],
        arrivals: Arrivals,
    ) -> None:
        """Decode until `stop()` is true, or each request and arrival taken is at `on_done`."""

    @abstractmethod
    def _on_any_rank(self, flag: bool) -> bool:
        """Whether `flag` is true on any of the ranks that must decode together with this one."""
