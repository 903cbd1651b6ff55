"""The teacher's and the student's passes over this rank's micro-batches."""

import dataclasses
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from egrsd_ds.config.methods import MethodSettings
from egrsd_ds.config.training import LayoutSettings
from egrsd_ds.data.order import balance, micro_batches
from egrsd_ds.head.output import Head
from egrsd_ds.models.packing import FILLER, pack
from egrsd_ds.models.teacher import Teacher
from egrsd_ds.objectives.tokens import Targets, TeacherScores, loss_function
from egrsd_ds.training.engine import Engine
from egrsd_ds.training.rollouts import Rollout
from egrsd_ds.world import World

MICRO_BATCH_TOKENS = {"cpu": 2048, "cuda": 16384}
_GAP_TOKENS = 32  # scored in each micro-batch where the loss has no log-probabilities to compare


@dataclass(frozen=True)
class Signals:
    """What step 4 works out from the whole batch."""

    advantages: Sequence[float]
    tokens: int
    largest_entropy: float
    gamma: float


@dataclass(frozen=True)
class Passes:
    method: MethodSettings
    layout: LayoutSettings
    engine: Engine
    teacher: Teacher
    world: World

    def score(self, rollouts: Sequence[Rollout]) -> dict[int, TeacherScores]:
        """The teacher's scores for the rollouts that this rank will train on, by index."""
        scores: dict[int, TeacherScores] = {}
        if self.method.spec.teacher is None:
            return scores
        lengths = [len(r.teacher_prompt) + len(r.tokens) for r in rollouts]
        with self.teacher.active():
            for group in self._groups(rollouts, lengths):
                pairs = [(rollouts[i].teacher_prompt, rollouts[i].tokens) for i in group]
                found = self.teacher.score(pack(pairs or [FILLER], self.world.device))
                scores |= zip(group, found, strict=False)
        return scores

    def learn(
        self, rollouts: Sequence[Rollout], scores: Mapping[int, TeacherScores], signals: Signals
    ) -> dict[str, tuple[float, int]]:
        """Accumulate the step's gradient. Returns each metric's sum and count on this rank."""
        values: dict[str, list[Tensor]] = defaultdict(list)
        with self.engine.accumulating():
            lengths = [len(r.prompt) + len(r.tokens) for r in rollouts]
            for group in self._groups(rollouts, lengths) or [[]]:
                if group:
                    self._backward(group, rollouts, scores, signals, values)
                else:
                    self.engine.backward_nothing()
        joined = {name: torch.cat(parts) for name, parts in values.items()}
        return {name: (float(x.sum(dtype=torch.float64)), len(x)) for name, x in joined.items()}

    def _backward(
        self,
        group: list[int],
        rollouts: Sequence[Rollout],
        scores: Mapping[int, TeacherScores],
        signals: Signals,
        values: dict[str, list[Tensor]],
    ) -> None:
        device = self.world.device
        packed = pack([(rollouts[i].prompt, rollouts[i].tokens) for i in group], device)
        advantages = np.repeat([signals.advantages[i] for i in group], packed.counts)
        targets = Targets(
            packed.tokens,
            torch.from_numpy(advantages).to(device, torch.float32),
            _joined([scores[i] for i in group] if scores else []),
            signals.largest_entropy,
            signals.gamma,
            self.method.score_temperature or 1.0,
        )
        sampler_logprobs = [value for i in group for value in rollouts[i].completion.logprobs]
        sampled = torch.tensor(sampler_logprobs, device=device)

        def loss(head: Head, hidden: Tensor) -> Tensor:
            terms = loss_function(self.method)(head, hidden, targets, self.method)
            metrics = {"loss": terms.losses, **terms.metrics}
            if targets.teacher.entropy is not None:
                metrics["entropy"] = targets.teacher.entropy
            if len(sampled):
                own = terms.logprobs if targets.temperature == 1 else None
                if own is None:
                    own = head.stats(hidden[-_GAP_TOKENS:], packed.tokens[-_GAP_TOKENS:])[0]
                metrics["logprob_gap"] = (own - sampled[-len(own) :]).abs()
            for name, value in metrics.items():
                values[name].append(value.detach())
            return terms.losses.sum() / signals.tokens

        self.engine.backward(packed, loss)

    def _groups(self, rollouts: Sequence[Rollout], lengths: Sequence[int]) -> list[list[int]]:
        """This rank's micro-batches. Every rank works out the same plan, so none is sent."""
        # A teacher's forward pass costs about a quarter of the student's with its backward.
        costs = [
            4 * (len(r.prompt) + len(r.tokens)) + len(r.teacher_prompt) + len(r.tokens)
            for r in rollouts
        ]
        budget = self.layout.micro_batch_tokens or MICRO_BATCH_TOKENS[self.world.device.type]
        plans = [
            micro_batches(
                share, lengths, budget, self.layout.micro_batch_size, padded=self.engine.pads
            )
            for share in balance(costs, self.world.size)
        ]
        own = plans[self.world.rank]
        if self.engine.stage == 3:  # each pass gathers weights from all ranks
            return own + [[]] * (max(map(len, plans)) - len(own))
        return own


def _joined(scores: Sequence[TeacherScores]) -> TeacherScores:
    names = [field.name for field in dataclasses.fields(TeacherScores)]
    return TeacherScores(
        **{
            name: torch.cat([getattr(score, name) for score in scores])
            for name in names
            if scores and getattr(scores[0], name) is not None
        }
    )
