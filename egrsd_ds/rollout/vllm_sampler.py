"""vLLM in this process as a `Sampler`."""

import itertools
from collections.abc import Callable, Sequence

from egrsd_ds.models.trainable import ModelWeights, Weights
from egrsd_ds.rollout.arrivals import NO_ARRIVALS, Arrivals, Fits
from egrsd_ds.rollout.colocated import ColocatedSampler
from egrsd_ds.rollout.protocol import Completion, OnDone, Request
from egrsd_ds.rollout.vllm_engine import VllmEngine
from egrsd_ds.rollout.vllm_handover import Handover

_NONE_TO_COME = -1


class VllmSampler(ColocatedSampler):
    """Under tensor parallelism, the ranks of a replica decode all of their requests together."""

    name = "vllm"

    def __init__(self, engine: VllmEngine, handover: Handover) -> None:
        super().__init__()
        self._engine, self._handover = engine, handover

    def _adopt(self, weights: Weights | ModelWeights | None) -> None:
        self._handover.publish(weights, self._version)

    def _generate(
        self,
        requests: Sequence[Request],
        on_done: OnDone,
        stop: Callable[[], bool],
        arrivals: Arrivals,
    ) -> None:
        replica = self._engine.replica
        places: list[int | None] = []  # of the replica's requests, among this rank's own
        indices = itertools.count()

        def merged(own: Sequence[Request]) -> list[Request]:
            shares = replica.all_gather(list(own))
            for rank, share in enumerate(shares):
                places.extend(next(indices) if rank == replica.rank else None for _ in share)
            return [request for share in shares for request in share]

        def take(fits: Fits, idle: bool) -> list[Request] | None:
            own = arrivals.take(fits, idle)
            news = replica.max(_NONE_TO_COME if own is None else bool(own))
            return None if news == _NONE_TO_COME else merged(own or ()) if news else []

        def keep_this_ranks(index: int, completion: Completion) -> None:
            if (place := places[index]) is not None:
                on_done(place, completion)

        known = merged(requests)
        later = Arrivals(take).only(lambda request: not request.base)
        with self._engine.awake():
            # The two never mix. Even an adapter goes to a whole batch in vLLM's CPU kernels.
            for base, joining in ((True, NO_ARRIVALS), (False, later)):
                if self._on_any_rank(any(request.base == base for request in known)):
                    self._handover.prepare(self._engine, base)
                    self._engine.sample(known, base, keep_this_ranks, stop, joining)

    def _on_any_rank(self, flag: bool) -> bool:
        return self._handover.ranks(self._engine).any(flag)
