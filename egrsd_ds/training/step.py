"""One optimizer step, from its rollouts to the update.

`Stepper.run` is the algorithm. Its helpers follow in the order in which it calls them, and the
method's formula for each token is in its file under `objectives/`.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import torch
from torch import Tensor

from egrsd_ds.config.method_types import ClEgrsd, Method, RewardMethod, Rlsd
from egrsd_ds.config.training import OptimizerSettings
from egrsd_ds.data.problem import Problem
from egrsd_ds.errors import RunError
from egrsd_ds.head.output import Head
from egrsd_ds.models.packing import Packed
from egrsd_ds.models.teacher import Teacher
from egrsd_ds.objectives.advantages import RewardStatistics, group_advantages, running_advantages
from egrsd_ds.objectives.importance import importance_weighted
from egrsd_ds.objectives.schedules import gamma_at, learning_rate_at, teacher_rate_at
from egrsd_ds.objectives.tokens import LossInputs, TeacherScores, TeacherStates, loss_function
from egrsd_ds.rewards.shaping import shaped_reward
from egrsd_ds.training.batch import Batch, Rollout
from egrsd_ds.training.engine import Engine
from egrsd_ds.training.measures import PhaseTimer, TokenMeans, sampler_checks
from egrsd_ds.training.micro_batches import MicroBatcher
from egrsd_ds.training.penalties import AddTerm, KlPenalty, Retention
from egrsd_ds.training.queue import RolloutQueue
from egrsd_ds.training.rollouts import RolloutWorker
from egrsd_ds.training.teacher_passes import TeacherPasses

# The student's pass takes this many rollouts in any case, since the diagnoses rest on its metrics.
LEAST_ROLLOUTS = 4
_TOKENS_FOR_A_GAP = 16  # the mean of fewer may be one token that rounding sent to another expert


@dataclass(frozen=True)
class BatchStatistics:
    """What each token's loss reads of the global batch. It is the same on every rank."""

    step: int
    advantages: Sequence[float]  # for each rollout
    loss_tokens: int  # the denominator of the loss
    largest_entropy: float
    staleness: int  # steps taken since the rollouts were sampled
    importance_cap: float | None  # None if the step has no importance weights
    teachers: Sequence[str] = ("",)


@dataclass(frozen=True)
class StepResult:
    """What a step did."""

    batch: Batch
    statistics: BatchStatistics
    rewards: Mapping[int, float]  # of the whole batch's rollouts that got a score
    trained: Sequence[int]  # the rollouts that went through the student's pass
    means: TokenMeans  # over this rank's tokens
    learning_rate: float
    grad_norm: float  # before clipping; NaN if the update was skipped
    seconds: Mapping[str, float]  # by phase
    taught: Sequence[int] = ()  # the rollouts that a teacher was to score


@dataclass
class Stepper:
    """Takes a run's steps. Every rank must call `run`."""

    method: Method
    optimizer: OptimizerSettings
    worker: RolloutWorker
    queue: RolloutQueue
    batcher: MicroBatcher
    teachers: Mapping[str, Teacher]  # by the name in `Rollout.teacher`
    engine: Engine
    reward_history: RewardStatistics = field(default_factory=RewardStatistics)
    penalties: Sequence[KlPenalty] = ()  # more terms at the rollouts' tokens
    retentions: Sequence[Retention] = ()  # more terms, on sequences of their own
    skips: bool = True  # the passes over rollouts whose advantage is 0, where that has no loss
    max_logprob_gap: float = 0.0  # between the sampler and the student; 0 allows any
    updating: bool = False  # while it is, the weights belong to no whole step

    def run(
        self, step: int, problems: Mapping[int, Sequence[Problem]], stop: Callable[[], bool] = bool
    ) -> StepResult | None:
        """Take `step`. If `stop()` ends the sampling, nothing changes and None is returned.

        `problems` are those of this step and of the next few, as `RolloutQueue.take` wants them.
        """
        timer = PhaseTimer(self.batcher.world.device)
        with timer("sample"):  # grading starts as each rollout ends
            batch = self.queue.take(step, problems, stop, partial(self._teaching.early, timer))
            if batch is None or not all(each.sample(step, stop) for each in self.retentions):
                return None
        with timer("teacher"):
            batch = self.worker.with_earned_references(batch)
            scored = (
                self._with_gradient(batch) if self._teacher_skips(step) else self._with_loss(batch)
            )
            rollouts = self.batcher.distribute(batch.rollouts, scored, batch.summaries)
            rollouts = self._teaching.with_scores(rollouts, batch.teachers)
        with timer("grade"):
            statistics = self._statistics(batch, rollouts)
        with timer("backward"):
            if (trained := self._with_gradient(batch)) != scored:
                rollouts = self.batcher.distribute(rollouts, trained, batch.summaries)
            means = self._accumulate_gradient(rollouts, statistics, timer)
            self._check_sampler(means)
        with timer("grade"):  # a loss that reads no reward has not waited for them
            rewards = self._rewards(batch)
        with timer("update"):
            self.updating = True
            rate = learning_rate_at(step, self.optimizer)
            grad_norm = self.engine.update(rate)
            self.queue.trainable.update_teacher(teacher_rate_at(step, self.method))
            self.reward_history = self.reward_history.including(list(rewards.values()))
            self.queue.finish(step)
            self.updating = False
        means.add({"time/idle_share": torch.tensor([timer.idle_share()])})
        return StepResult(
            batch, statistics, rewards, trained, means, rate, grad_norm, timer.seconds, scored
        )

    def loss_tokens(self, batch: Batch) -> list[int]:
        """Each rollout's in the token mean. A divergence needs a teacher, which some may lack."""
        needs_teacher = self.method.teacher_output == "distribution"
        return [r.taught_tokens if needs_teacher else r.loss_tokens for r in batch.summaries]

    @property
    def _teaching(self) -> TeacherPasses:
        return TeacherPasses(self.method, self.teachers, self.batcher, self.queue.runs_chores)

    def _with_loss(self, batch: Batch) -> list[int]:
        return [index for index, tokens in enumerate(self.loss_tokens(batch)) if tokens]

    def _with_gradient(self, batch: Batch) -> list[int]:
        """Without those whose advantage is 0, but for a few spread evenly if too few are left."""
        indices = self._with_loss(batch)
        if not (self.skips and self.method.baseline):
            return indices
        advantages = self._advantages(batch)
        kept = [index for index in indices if advantages[index] != 0]
        idle = [index for index in indices if advantages[index] == 0]
        more = min(LEAST_ROLLOUTS - len(kept), len(idle))
        return sorted(kept + [idle[at * len(idle) // more] for at in range(more)])

    def _teacher_skips(self, step: int) -> bool:
        """A gate reads the entropy of all rollouts, and to skip any means waiting for grades."""
        method = self.method
        if not isinstance(method, Rlsd):
            return False
        gated = method.token_weights or gamma_at(step, self.optimizer.max_steps, method)
        worth_waiting = method.baseline == "group" and not self.worker.grading_may_be_slow
        return (method.grades_first or worth_waiting) and not gated

    def _statistics(self, batch: Batch, rollouts: Mapping[int, Rollout]) -> BatchStatistics:
        after = isinstance(self.method, ClEgrsd) and self.method.entropy_max == "lookahead"
        scores = (r.teacher_scores for r in rollouts.values() if r.teacher_scores is not None)
        largest = max((float(each[:, 2 if after else 1].max()) for each in scores), default=0.0)
        staleness = batch.step - 1 - min(summary.policy_version for summary in batch.summaries)
        sampling = self.worker.sampling
        weighted = staleness or sampling.correct_sampler_gap
        return BatchStatistics(
            step=batch.step,
            advantages=self._advantages(batch),
            loss_tokens=sum(self.loss_tokens(batch)),
            largest_entropy=self.batcher.world.max(largest),
            staleness=staleness,
            importance_cap=sampling.importance_cap if weighted else None,
            teachers=batch.teachers,
        )

    def _rewards(self, batch: Batch) -> dict[int, float]:
        bonus = self.method.length_bonus if isinstance(self.method, RewardMethod) else 0.0
        cap = self.worker.sampling.max_completion_length
        return {
            index: shaped_reward(verdict.score, batch.summaries[index].loss_tokens, cap, bonus)
            for index, verdict in batch.scores.items()
        }

    def _advantages(self, batch: Batch) -> list[float]:
        method, count = self.method, len(batch.summaries)
        if not isinstance(method, RewardMethod):
            return [0.0] * count
        rewards = list(map(self._rewards(batch).get, range(count)))
        if method.advantage == "group":
            return group_advantages(rewards, method.group_size)
        warming_up = batch.step <= method.advantage_warmup
        return running_advantages(rewards, self.reward_history, warming_up=warming_up)

    def _accumulate_gradient(
        self, rollouts: Mapping[int, Rollout], statistics: BatchStatistics, timer: PhaseTimer
    ) -> TokenMeans:
        """One forward and one backward pass of the student for each micro-batch."""
        means = TokenMeans()
        with self.engine.accumulating():
            for teacher, members, packed in self._micro_batches(rollouts, statistics.teachers):
                with ExitStack() as held:
                    with timer("teacher"):
                        penalties = [penalty.term(packed) for penalty in self.penalties]
                    view = self._teacher_view(teacher, members, held, timer)
                    if members:
                        self._backward(members, packed, view, penalties, statistics, means)
                    else:
                        self.engine.backward_nothing()
                    del view, penalties  # before the next are made
            for retention in self.retentions:
                retention.accumulate(statistics.step, self.engine, means)
            for teacher in self.teachers.values():
                self.batcher.world.together(teacher.raise_fault)
        return means

    def _micro_batches(
        self, rollouts: Mapping[int, Rollout], teachers: Sequence[str]
    ) -> Iterator[tuple[Teacher, dict[int, Rollout], Packed]]:
        """Each has one teacher, and so one output layer. Every rank gets at least one."""
        for at, (teacher, own) in enumerate(self._teaching.by_teacher(rollouts, teachers)):
            trajectories = {index: rollout.trajectory for index, rollout in own.items()}
            for indices, packed in self.batcher.passes(
                self.batcher.student, trajectories, backward=True, at_least=int(at == 0)
            ):
                yield teacher, {index: own[index] for index in indices}, packed

    def _teacher_view(
        self, teacher: Teacher, members: Mapping[int, Rollout], held: ExitStack, timer: PhaseTimer
    ) -> TeacherScores | TeacherStates | None:
        """For one micro-batch. Hidden states are made only now, as a step's would not fit."""
        if self.method.teacher_output == "distribution":
            with timer("teacher"):
                hidden = self._teaching.run(teacher, teacher.hidden_states, members)
            head = held.enter_context(teacher.output_head())
            return TeacherStates(torch.cat([hidden[i] for i in members]), head) if members else None
        if self.method.teacher_output is None or not members:
            return None
        taught = np.concatenate([rollout.taught for rollout in members.values()])
        scores = np.zeros((len(taught), 3))
        if taught.any():
            found = (rollout.teacher_scores for rollout in members.values())
            scores[taught] = np.concatenate([each for each in found if each is not None])
        logprobs, entropy, lookahead = self._tensor(scores.T.copy())
        present = None if taught.all() else self._tensor(taught, torch.bool)
        return TeacherScores(logprobs, entropy, lookahead, present)

    def _backward(
        self,
        members: Mapping[int, Rollout],
        packed: Packed,
        teacher: TeacherScores | TeacherStates | None,
        penalties: Sequence[AddTerm],
        statistics: BatchStatistics,
        means: TokenMeans,
    ) -> None:
        method, trajectories = self.method, [rollout.trajectory for rollout in members.values()]
        kept = [each.kept for each in trajectories if each.kept is not None]
        advantages = np.repeat([statistics.advantages[index] for index in members], packed.counts)
        inputs = LossInputs(
            tokens=packed.tokens,
            counts=packed.counts,
            advantages=self._tensor(advantages),
            teacher=teacher,
            largest_entropy=statistics.largest_entropy,
            step=statistics.step,
            last_step=self.optimizer.max_steps,
            kept=self._tensor(np.concatenate(kept), torch.long) if kept else None,
        )
        sampled = self._tensor(np.concatenate([each.sampled_logprobs for each in trajectories]))

        def loss(head: Head, hidden: Tensor) -> Tensor:
            terms = loss_function(method)(head, hidden, inputs, method)
            for add in penalties:
                terms = add(terms, head, hidden)
            if cap := statistics.importance_cap:
                old = self._tensor(np.concatenate([r.sampler_logprobs for r in members.values()]))
                terms = importance_weighted(terms, head, hidden, packed.tokens, old, cap, method)
            means.add(measured := {"loss": terms.losses, **terms.metrics})
            if name := next(iter(members.values())).teacher:
                means.add({f"teacher/{name}/{key}": x for key, x in measured.items()})
            if method.samples:
                plain = terms.logprobs if method.score_temperature == 1 else None
                checks = sampler_checks(head, hidden, packed, sampled, plain, self.worker.params)
                if statistics.staleness:  # the gap would hold the updates since then, too
                    del checks["logprob_gap"]
                means.add(checks)
            return terms.losses.sum() / statistics.loss_tokens

        self.engine.backward(packed, loss)

    def _check_sampler(self, means: TokenMeans) -> None:
        """Before the update, and on every rank. Each has its own sampler, so the worst decides."""
        if not self.max_logprob_gap:
            return
        total, count = means.totals().get("logprob_gap", (0.0, 0))

        def check() -> None:
            if total > self.max_logprob_gap * max(count, _TOKENS_FOR_A_GAP):
                raise RunError(
                    f"The sampler's log-probabilities are {total / count:.3g} nats from the "
                    "trainer's, so it may not hold the trained weights, and this step was not "
                    "applied. Run `egrsd doctor`, or try another --rollout. If it is only "
                    f"rounding, raise --max-logprob-gap from {self.max_logprob_gap:g}."
                )

        try:
            self.batcher.world.together(check)
        except RunError:
            self.queue.discard()  # or a checkpoint would hand the same rollouts to the next job
            raise

    def _tensor(self, values: np.ndarray, dtype: torch.dtype = torch.float32) -> Tensor:
        return torch.from_numpy(values).to(dtype).to(self.batcher.world.device)
