"""`Arrivals`: how a decoder that is at work learns of requests that were submitted meanwhile."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from egrsd_ds.rollout.protocol import Request

Fits = Callable[[Request], bool]


@dataclass(frozen=True)
class Arrivals:
    """As it stands, none arrive. A decoder numbers them on from the requests that it began with."""

    # Those that fit, after a short wait if the decoder is idle. None once no more can come for it.
    take: Callable[[Fits, bool], list[Request] | None] = lambda fits, idle: None
    expected: Callable[[], int] = int  # episodes that are waiting for something but the sampler

    def only(self, wanted: Fits) -> "Arrivals":
        """Without the others, which stay queued for a later decoder."""

        def take(fits: Fits, idle: bool) -> list[Request] | None:
            return self.take(lambda request: wanted(request) and fits(request), idle)

        return replace(self, take=take)

    def through(self, admit: Callable[[Request], Request]) -> "Arrivals":
        """With each one, as it is taken, replaced by what `admit` makes of it."""

        def take(fits: Fits, idle: bool) -> list[Request] | None:
            taken = self.take(fits, idle)
            return taken and [admit(request) for request in taken]

        return replace(self, take=take)

    def unawaited(self, when: Callable[[], object]) -> "Arrivals":
        """A decoder that runs dry then ends at once, since there is other work to turn to."""

        def take(fits: Fits, idle: bool) -> list[Request] | None:
            return (self.take(fits, False) or None) if idle and when() else self.take(fits, idle)

        return replace(self, take=take)


NO_ARRIVALS = Arrivals()
