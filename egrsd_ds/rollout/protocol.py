"""`Sampler`: what it is asked and what it answers. Only token ids cross this boundary."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Protocol, TypeVar

import numpy as np

if TYPE_CHECKING:
    from egrsd_ds.models.trainable import ModelWeights, Weights

T = TypeVar("T")
Stop = Callable[[], bool]  # whether the job has been told to end


@dataclass(frozen=True)
class SamplingParams:
    """How a token is drawn: temperature first, then top-k, then top-p, as in transformers."""

    temperature: float = 1.0
    top_p: float = 1.0
    top_k: int = 0
    masks: bool = False  # also return the tokens that were kept at each position; needs top-k


@dataclass(frozen=True)
class Request:
    """One sequence to be continued."""

    prompt: tuple[int, ...]
    max_tokens: int  # at least 1
    seed: int  # of this sample's own random stream
    params: SamplingParams = SamplingParams()
    base: bool = False  # sample from the untrained model, whatever has been published
    drawn: int = 0  # tokens that it has sampled already; only for the hybrid engine's stages
    # If later requests may go on from its completion: their `longest`, at most. Its keys are kept.
    grows_to: int = 0
    episode: int = 0  # unless it is 0, the same for all requests that go on from one another

    @property
    def longest(self) -> int:
        """Tokens in the prompt and its completion, at most."""
        return len(self.prompt) + self.max_tokens


@dataclass(frozen=True)
class Completion:
    """The tokens that a sampler drew for one request."""

    tokens: tuple[int, ...]  # with the end token, if it finished
    logprobs: tuple[float, ...]  # at temperature 1, before top-k and top-p
    finished: bool  # False: cut off at `max_tokens`
    # With `SamplingParams.masks`: [tokens, top-k] ids, and -1 for those that top-p dropped.
    kept: np.ndarray | None = field(default=None, compare=False)
    policy_version: int = 0  # as it was published


OnDone = Callable[[int, Completion], None]  # is given a request's index and its completion
# Lets the episodes go on whose tools have replied, and first waits up to so many seconds for one.
# It returns how many episodes are unfinished.
Advance = Callable[[float], int]


def no_episodes(seconds: float) -> int:
    """The `Advance` of a caller whose requests are all there is."""
    return 0


class FixedSampler(Protocol):
    """Turns requests into completions, with weights that its user cannot change."""

    def submit(self, requests: Sequence[Request]) -> list[Future[Completion]]:
        """Queue the requests and return at once. A future's callback may submit more."""

    def wait(self, stop: Callable[[], bool] = bool, advance: Advance = no_episodes) -> None:
        """Return once every request is done. If `stop()` turns true, the rest are cancelled.

        It keeps calling `advance`, which may submit more, until that has no episode left.
        """


class Sampler(FixedSampler, Protocol):
    """Turns requests into completions, with the weights that were published last.

    Under a launcher every rank must call `publish`, `wait` and `ahead`, even one with no request.
    """

    name: str

    def publish(self, weights: "Weights | ModelWeights | None", version: int) -> None:
        """Sample later requests from `weights`, or with None from the untrained model.

        Call it again after each change to the weights. `version` labels the completions.
        `ModelWeights` may be read as late as `wait`, and are taken to be unchanged if the same
        object comes with the version that it last had.
        """

    def ahead(
        self,
        snapshot: "Weights | ModelWeights",
        version: int,
        work: Callable[[FixedSampler, Stop], T],
        stop: Stop = bool,
    ) -> Callable[[Stop], T]:
        """Begin `work` with weights that will not change, and return what waits for its result.

        Servers work on it meanwhile, from another thread, so it must exchange nothing with other
        ranks. A colocated sampler starts only when the result is asked for, and publishes then.
        """


def stream_seed(*coordinates: int) -> int:
    """A 63-bit seed for a sample's place in the run, such as (seed, purpose, step, index).

    The purpose is 0 for a training rollout, whose index counts in its step's global batch.
    """
    words = np.random.SeedSequence([len(coordinates), *coordinates]).generate_state(1, np.uint64)
    return int(words[0] >> np.uint64(1))
