"""The queue of a sampler that shares the trainer's process, and so works only when it is asked."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import replace

from egrsd_ds.errors import UserError
from egrsd_ds.models.trainable import Weights
from egrsd_ds.rollout.protocol import Completion, OnDone, Request


class _Queued(Future[Completion]):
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

    def publish(self, weights: Weights | None, version: int) -> None:
        if self._queue:
            raise UserError("Requests for the earlier weights are still queued. Call wait() first.")
        self._adopt(weights)
        self._version = version

    def submit(self, requests: Sequence[Request]) -> list[Future[Completion]]:
        requests = [replace(request, prompt=tuple(request.prompt)) for request in requests]
        if not all(request.prompt and request.max_tokens >= 1 for request in requests):
            raise UserError("A request needs a prompt of at least one token, and max_tokens ≥ 1.")
        futures: list[Future[Completion]] = [_Queued(self.wait) for _ in requests]
        self._queue += zip(requests, futures, strict=True)
        return futures

    def wait(self, stop: Callable[[], bool] = bool) -> None:
        try:
            while self._on_any_rank(bool(self._queue)):
                self._run_queue(stop)
        finally:
            while self._queue:
                self._queue.pop()[1].cancel()

    def _run_queue(self, stop: Callable[[], bool]) -> None:
        queued, self._queue = [entry for entry in self._queue if not entry[1].cancelled()], []

        def deliver(index: int, completion: Completion) -> None:
            if not (future := queued[index][1]).cancelled():
                future.set_result(replace(completion, policy_version=self._version))

        try:
            self._generate([request for request, _ in queued], deliver, stop)
        finally:
            for _, future in queued:
                future.cancel()  # which leaves a finished one as it is

    @abstractmethod
    def _adopt(self, weights: Weights | None) -> None:
        """Make these the weights of later calls to `_generate`."""

    @abstractmethod
    def _generate(
        self, requests: Sequence[Request], on_done: OnDone, stop: Callable[[], bool]
    ) -> None:
        """Decode until every request has gone to `on_done`, or `stop()` is true."""

    @abstractmethod
    def _on_any_rank(self, flag: bool) -> bool:
        """Whether `flag` is true on any of the ranks that must decode together with this one."""
