"""What a rollout engine is asked and what it answers. Only token ids cross this boundary."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np


@dataclass(frozen=True)
class Request:
    prompt: tuple[int, ...]
    max_tokens: int  # at least 1
    seed: int  # of this sample's own random stream
    drawn: int = 0  # tokens that it has sampled already; only for the hybrid engine's stages


@dataclass(frozen=True)
class SamplingParams:
    """Temperature first, then top-k, then top-p, as in transformers and vLLM."""

    temperature: float = 1.0
    top_p: float = 1.0
    top_k: int = 0
    masks: bool = False  # also return the tokens that were kept at each position; needs top-k


@dataclass(frozen=True)
class Completion:
    tokens: tuple[int, ...]  # with the end token, if it finished
    logprobs: tuple[float, ...]  # at temperature 1, before top-k and top-p
    finished: bool  # False: cut off at `max_tokens`
    # With `SamplingParams.masks`: [tokens, top-k] ids, and -1 for those that top-p dropped.
    kept: np.ndarray | None = field(default=None, compare=False)
    forced: tuple[int, ...] = ()  # what followed it to force an answer: graded, and not trained on


OnDone = Callable[[int, Completion], None]


class Sampler(Protocol):
    name: str

    def generate(
        self,
        requests: Sequence[Request],
        distribution: SamplingParams,
        on_done: OnDone,
        *,
        base: bool = False,
        stop: Callable[[], bool] = bool,
    ) -> None:
        """Sample from the adapter as it is now, or with `base` from the bare model.

        Each completion goes to `on_done` with its request's index as soon as it ends. Once
        `stop()` is true the rest are abandoned. Every rank must call this, even with no request.
        """


def stream_seed(*coordinates: int) -> int:
    """A 63-bit seed for a sample's place in the run, such as (seed, purpose, step, index)."""
    words = np.random.SeedSequence([len(coordinates), *coordinates]).generate_state(1, np.uint64)
    return int(words[0] >> np.uint64(1))
