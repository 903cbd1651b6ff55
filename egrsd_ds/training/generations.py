"""`--steps-per-generation`: several steps' rollouts, sampled in one go and handed out in turn."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace

import torch
from torch import Tensor

from egrsd_ds.data.problem import Problem
from egrsd_ds.training.passes import Passes
from egrsd_ds.training.rollout_tensors import from_tensors, to_tensors
from egrsd_ds.training.rollouts import Batch, Collector, Grading, Rollout

_ADAPTER = "adapter/"  # starts the names of the sampler's weights among a checkpoint's tensors


class Generations:
    """All rollouts of a generation come from the adapter as it was before its first step.

    A run that ends within a generation samples only what it needs, and keeps that adapter, so that
    a resume with more steps can sample the rest as the longer run would have.
    """

    def __init__(self, collector: Collector, passes: Passes) -> None:
        self._collector, self._passes, self._world = collector, passes, passes.world
        self._steps = range(0)  # of the current generation
        self._waiting: dict[int, list[Rollout]] = {}  # by step; the same on every rank
        self._grading: dict[int, Grading] = {}  # this rank's share of those
        self._adapter: dict[str, Tensor] = {}  # while some of `_steps` are not sampled

    def batch(
        self, step: int, problems: Sequence[Sequence[Problem]], stop: Callable[[], bool]
    ) -> Batch | None:
        """The rollouts of `step`, or None on every rank if any was told to stop.

        `problems` has one for each rollout, for this step and those that may be sampled with it.
        """
        steps = self._steps
        if step not in steps:
            steps = range(step, step + self._collector.sampling.steps_per_generation)
        due = dict(zip(range(step, steps.stop), problems, strict=False))
        missing = {later: own for later, own in due.items() if later not in self._waiting}
        if self._world.any(stop()) or (missing and not self._sample(step, steps, missing, stop)):
            return None
        for later, own in due.items():  # in order, so that no step waits for a later one's
            if later not in self._grading:
                self._grading[later] = self._collector.grade(own, self._waiting[later])
        rollouts, grading = self._waiting.pop(step), self._grading.pop(step)
        return Batch(rollouts, grading, self._world, staleness=step - steps.start)

    def cancel_grading(self) -> None:
        """At the end of a job, which would otherwise wait for verdicts that nothing reads."""
        while self._grading:
            for verdict in self._grading.popitem()[1].values():
                verdict.cancel()

    def state(self) -> dict[str, Tensor]:
        """What a checkpoint must hold. It is empty between two generations."""
        if not (self._waiting or self._adapter):
            return {}
        tensors = {"steps": torch.tensor([self._steps.start, self._steps.stop])}
        tensors |= {_ADAPTER + name: weight for name, weight in self._adapter.items()}
        for step, rollouts in self._waiting.items():
            tensors |= {f"{step}/{name}": x for name, x in to_tensors(rollouts).items()}
        return tensors

    def restore(self, tensors: Mapping[str, Tensor]) -> None:
        """Take up a `state` on every rank. The rollouts are graded again."""

        def under(prefix: str) -> dict[str, Tensor]:
            return {k.removeprefix(prefix): x for k, x in tensors.items() if k.startswith(prefix)}

        self._steps, self._adapter = range(*tensors["steps"].tolist()), under(_ADAPTER)
        self._waiting = {s: from_tensors(own) for s in self._steps if (own := under(f"{s}/"))}

    def _sample(
        self,
        step: int,
        steps: range,
        problems: Mapping[int, Sequence[Problem]],
        stop: Callable[[], bool],
    ) -> bool:
        """Sample these steps of the generation `steps`. If it is stopped, nothing changes."""
        with self._first_adapter():
            found = self._collector.collect(problems, stop)
            if found is None:
                return False
            sampled, self._grading[min(problems)] = found
            for later, rollouts in sampled.items():
                fresh = later == steps.start
                self._waiting[later] = rollouts if fresh else self._rescored(rollouts)
        self._steps = steps
        if steps[-1] in problems:
            self._adapter = {}
        elif step == steps.start:
            self._adapter = {k: w.cpu() for k, w in self._passes.adapters.weights().items()}
        return True

    @contextmanager
    def _first_adapter(self) -> Iterator[None]:
        if not self._adapter:
            yield
            return
        adapters = self._passes.adapters
        current = adapters.weights()
        adapters.load(self._adapter)
        yield
        adapters.load(current)

    def _rescored(self, rollouts: list[Rollout]) -> list[Rollout]:
        """A sampler reports log-probabilities at temperature 1, so another takes a pass."""
        temperature = self._collector.method.score_temperature or 1.0
        if temperature == 1:
            return rollouts
        own = {i: x.tolist() for i, x in self._passes.logprobs(rollouts, temperature).items()}
        found = {index: x for share in self._world.gather(own) for index, x in share.items()}
        return [replace(r, rescored=tuple(found[index])) for index, r in enumerate(rollouts)]
