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
from egrsd_ds.training.generations import Generations
from egrsd_ds.training.passes import Passes, Signals
from egrsd_ds.training.rollouts import Batch, Collector, Rollout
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
    passed: Sequence[int] = ()  # the rollouts that went through the student's pass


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
    skips: bool = True  # the passes over rollouts whose advantage is 0
    quick_grading: bool = True  # False with a reward function, which may take any time

    def __post_init__(self) -> None:
        self.generations = Generations(self.collector, self.passes)

    def run(
        self,
        step: int,
        problems: Sequence[Problem],
        stop: Callable[[], bool] = bool,
        upcoming: Sequence[Sequence[Problem]] = (),
    ) -> Outcome | None:
        """Train on `problems`. If `stop()` ends the sampling, nothing changes and None returns.

        `upcoming` are the problems of the next steps, which may be sampled along with these.
        """
        clock, size = _Clock(self.passes.world.device), self.method.group_size or 1
        steps = [[p for p in own for _ in range(size)] for own in (problems, *upcoming)]

        with clock.phase("sample"):  # grading starts as each completion ends
            batch = self.generations.batch(step, steps, stop)
        if batch is None:
            return None
        with clock.phase("teacher"):
            rollouts = self.collector.for_teacher(step, steps[0], batch)
            with_loss = Selection.with_loss(self.passes, rollouts)
            early = self._teacher_skips(step)
            scored = self._needed(step, batch, with_loss) if early else with_loss
            scores = scored.score()
        with clock.phase("grade"):
            rewards = self._rewards(batch)
        signals = self._signals(step, batch, with_loss, scores)
        with clock.phase("backward"):
            passed = self._needed(step, batch, with_loss)
            sums = passed.learn(scored, scores, signals)
        with clock.phase("update"):
            rate = learning_rate_at(step, self.optimizer)
            grad_norm = self.passes.engine.update(rate)
            self.passes.teacher.follow(step)
        self.statistics = self.statistics.including(rewards)
        return Outcome(
            step=step,
            problems=steps[0],
            rollouts=rollouts,
            verdicts=list(batch.verdicts.values()),
            rewards=rewards,
            signals=signals,
            sums=sums,
            learning_rate=rate,
            grad_norm=grad_norm,
            seconds=clock.seconds,
            graded=list(batch.verdicts),
            passed=passed.indices,
        )

    def _signals(
        self, step: int, batch: Batch, with_loss: Selection, scores: Mapping[int, TeacherScores]
    ) -> Signals:
        sampling = self.collector.sampling
        weighted = batch.staleness or sampling.correct_sampler_gap
        return Signals(
            advantages=self._advantages(step, batch),
            tokens=sum(len(rollout.tokens) for rollout in with_loss.chosen),
            largest_entropy=max(self.passes.world.gather(self._largest_entropy(scores))),
            gamma=gamma_at(step, self.optimizer.max_steps, self.method),
            mix=mix_at(step, self.method),
            staleness=batch.staleness,
            importance_cap=sampling.importance_cap if weighted else None,
        )

    def _needed(self, step: int, batch: Batch, with_loss: Selection) -> Selection:
        if self.skips and self.method.spec.scales_with_advantage:
            return with_loss.with_advantage(self._advantages(step, batch))
        return with_loss

    def _teacher_skips(self, step: int) -> bool:
        """A gate reads the largest entropy of all rollouts, and the advantages wait for grading."""
        spec = self.method.spec
        gated = self.method.token_weights or gamma_at(step, self.optimizer.max_steps, self.method)
        worth_waiting = spec.grades_first or (spec.advantage == "group" and self.quick_grading)
        return bool(spec.teacher and worth_waiting and not gated)

    def _largest_entropy(self, scores: Mapping[int, TeacherScores]) -> float:
        after = self.method.entropy_max == "lookahead"
        parts = [score.lookahead if after else score.entropy for score in scores.values()]
        entropies = [part for part in parts if part is not None]
        return float(torch.cat(entropies).max()) if entropies else 0.0

    def _rewards(self, batch: Batch) -> list[float]:
        cap, beta = self.collector.sampling.max_completion_length, self.method.length_bonus or 0.0
        return [
            shaped_reward(verdict.score, len(batch.rollouts[index].tokens), cap, beta)
            for index, verdict in batch.verdicts.items()
        ]

    def _advantages(self, step: int, batch: Batch) -> list[float]:
        if self.method.spec.advantage == "group":
            return group_advantages(self._rewards(batch), self.method.group_size or 1)
        if self.method.spec.advantage == "running":
            warming_up = step <= (self.method.advantage_warmup or 0)
            return running_advantages(self._rewards(batch), self.statistics, warming_up=warming_up)
        return [0.0] * len(batch.rollouts)
