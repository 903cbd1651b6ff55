"""One optimizer step."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import torch

from egrsd_ds.config.methods import MethodSettings
from egrsd_ds.config.training import OptimizerSettings
from egrsd_ds.data.problem import Problem
from egrsd_ds.objectives.advantages import RewardStatistics, group_advantages, running_advantages
from egrsd_ds.objectives.schedules import gamma_at, learning_rate_at, mix_at
from egrsd_ds.objectives.tokens import TeacherScores
from egrsd_ds.rewards.shaping import shaped_reward
from egrsd_ds.rewards.verdict import Verdict
from egrsd_ds.training.passes import Passes, Signals
from egrsd_ds.training.rollouts import Collector, Rollout
from egrsd_ds.training.skipping import Selection


@dataclass(frozen=True)
class Outcome:
    """What a step did, over the whole batch."""

    step: int
    problems: Sequence[Problem]  # one for each rollout
    rollouts: Sequence[Rollout]
    verdicts: Sequence[Verdict]  # one for each of `graded`
    rewards: Sequence[float]  # likewise
    signals: Signals
    sums: Mapping[str, tuple[float, int]]  # this rank's token metrics: sum and count
    learning_rate: float
    grad_norm: float  # NaN if the update was skipped
    seconds: Mapping[str, float]  # by phase
    graded: Sequence[int] = ()  # the rollouts with a verdict: all, if the method learns from it


@dataclass
class _Clock:
    device: torch.device
    seconds: dict[str, float] = field(default_factory=dict)

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        if self.device.type == "cuda":
            torch.cuda.synchronize(self.device)
        self.seconds[name] = time.perf_counter() - start


@dataclass
class Stepper:
    method: MethodSettings
    optimizer: OptimizerSettings
    collector: Collector
    passes: Passes
    statistics: RewardStatistics = field(default_factory=RewardStatistics)

    def run(
        self, step: int, problems: Sequence[Problem], stop: Callable[[], bool] = bool
    ) -> Outcome | None:
        """Train on `problems`. If `stop()` ends the sampling, nothing changes and None returns."""
        world, clock = self.passes.world, _Clock(self.passes.world.device)
        problems = [problem for problem in problems for _ in range(self.method.group_size or 1)]

        with clock.phase("sample"):  # grading starts as each completion ends
            batch = self.collector.collect(step, problems, stop)
        if batch is None:
            return None
        with clock.phase("teacher"):
            rollouts = self.collector.for_teacher(step, problems, batch)
            scored = Selection.with_loss(self.passes, rollouts)
            scores = scored.score()
        with clock.phase("grade"):
            graded, verdicts = list(batch.verdicts), list(batch.verdicts.values())

        rewards = self._rewards(verdicts, [rollouts[index] for index in graded])
        signals = Signals(
            advantages=self._advantages(step, rewards) or [0.0] * len(problems),
            tokens=sum(len(r.tokens) for r in rollouts if self.passes.has_loss(r)),
            largest_entropy=max(world.gather(self._largest_entropy(scores))),
            gamma=gamma_at(step, self.optimizer.max_steps, self.method),
            mix=mix_at(step, self.method),
        )

        with clock.phase("backward"):
            sums = scored.learn(scored, scores, signals)
        with clock.phase("update"):
            rate = learning_rate_at(step, self.optimizer)
            grad_norm = self.passes.engine.update(rate)
            self.passes.teacher.follow(step)
        self.statistics = self.statistics.including(rewards)
        return Outcome(
            step=step,
            problems=problems,
            rollouts=rollouts,
            verdicts=verdicts,
            rewards=rewards,
            signals=signals,
            sums=sums,
            learning_rate=rate,
            grad_norm=grad_norm,
            seconds=clock.seconds,
            graded=graded,
        )

    def _largest_entropy(self, scores: Mapping[int, TeacherScores]) -> float:
        after = self.method.entropy_max == "lookahead"
        parts = [score.lookahead if after else score.entropy for score in scores.values()]
        entropies = [part for part in parts if part is not None]
        return float(torch.cat(entropies).max()) if entropies else 0.0

    def _rewards(self, verdicts: Sequence[Verdict], rollouts: Sequence[Rollout]) -> list[float]:
        cap, beta = self.collector.sampling.max_completion_length, self.method.length_bonus or 0.0
        return [
            shaped_reward(verdict.score, len(rollout.tokens), cap, beta)
            for verdict, rollout in zip(verdicts, rollouts, strict=True)
        ]

    def _advantages(self, step: int, rewards: Sequence[float]) -> list[float]:
        if self.method.spec.advantage == "group":
            return group_advantages(rewards, self.method.group_size or 1)
        if self.method.spec.advantage == "running":
            warming_up = step <= (self.method.advantage_warmup or 0)
            return running_advantages(rewards, self.statistics, warming_up=warming_up)
        return []
