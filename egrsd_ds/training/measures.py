"""What a step measures as it goes: its time, its means over tokens, and checks on the sampler."""

import itertools
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import torch
from torch import Tensor

from egrsd_ds.head.output import Head
from egrsd_ds.launch.idle import idle_seconds
from egrsd_ds.models.packing import Packed
from egrsd_ds.rollout.protocol import SamplingParams
from egrsd_ds.rollout.sampling import kept_mass

TOKENS_PER_ROLLOUT = 4
_ROWS = 16  # of whole logits, at once


class PhaseTimer:
    """Seconds by phase. A phase that runs inside another is not counted in both."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self.seconds: dict[str, float] = {}
        self._idle = idle_seconds()

    def idle_share(self) -> float:
        """Of the seconds so far, those in which this rank only waited."""
        return min((idle_seconds() - self._idle) / sum(self.seconds.values()), 1.0)

    @contextmanager
    def __call__(self, phase: str) -> Iterator[None]:
        self.seconds.setdefault(phase, 0.0)
        start, counted = self._now(), sum(self.seconds.values())
        with torch.profiler.record_function(f"phase/{phase}"):
            yield
        inner = sum(self.seconds.values()) - counted
        self.seconds[phase] += self._now() - start - inner

    def _now(self) -> float:
        if self._device.type == "cuda":
            torch.cuda.synchronize(self._device)
        return time.perf_counter()


class TokenMeans:
    """Metrics with a value for each token, summed without waiting for the device."""

    def __init__(self) -> None:
        self._sums: dict[str, list[Tensor]] = defaultdict(list)
        self._counts: dict[str, int] = defaultdict(int)

    def add(self, metrics: Mapping[str, Tensor]) -> None:
        for name, values in metrics.items():
            self._sums[name].append(values.detach().sum(dtype=torch.float64))
            self._counts[name] += len(values)

    def totals(self) -> dict[str, tuple[float, int]]:
        """Each metric's sum and count."""
        return {k: (float(torch.stack(x).sum()), self._counts[k]) for k, x in self._sums.items()}


@torch.no_grad()
def sampler_checks(
    head: Head,
    hidden: Tensor,
    packed: Packed,
    sampled: Tensor,
    logprobs: Tensor | None,
    params: SamplingParams,
) -> dict[str, Tensor]:
    """The student's entropy, the mass that the sampler keeps, and the sampler's gap to it.

    They need whole rows of logits, so they are taken at a few tokens, spread evenly over each
    rollout whatever the layout. Given `logprobs` at temperature 1, the gap is at every token.
    """
    starts = itertools.accumulate(packed.counts, initial=0)
    places = [
        start + (2 * at + 1) * count // (2 * min(count, TOKENS_PER_ROLLOUT))
        for start, count in zip(starts, packed.counts, strict=False)
        for at in range(min(count, TOKENS_PER_ROLLOUT))
    ]
    blocks = []
    for rows in torch.tensor(places, device=hidden.device).split(_ROWS):
        logits = head.logits(hidden[rows])
        logs = logits.log_softmax(-1)
        gap = logs.gather(1, packed.tokens[rows, None])[:, 0] - sampled[rows]
        entropy = torch.special.entr(logs.exp_()).sum(-1)
        blocks.append(torch.stack([entropy, kept_mass(logits, params), gap.abs()]))
    names = "student_entropy", "kept_mass", "logprob_gap"
    checks = dict(zip(names, torch.cat(blocks, dim=1), strict=True))
    return checks if logprobs is None else checks | {"logprob_gap": (logprobs - sampled).abs()}
