"""The teacher's and the student's passes over this rank's micro-batches."""

import dataclasses
import functools
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from egrsd_ds.config.methods import MethodSettings
from egrsd_ds.config.training import LayoutSettings
from egrsd_ds.data.order import micro_batches
from egrsd_ds.head.output import Head
from egrsd_ds.models.lora import Adapters
from egrsd_ds.models.packing import FILLER, Packed, Pair, pack
from egrsd_ds.models.policy import Policy
from egrsd_ds.models.teacher import Teacher
from egrsd_ds.objectives.importance import importance_weighted
from egrsd_ds.objectives.tokens import Targets, TeacherScores, loss_function
from egrsd_ds.rollout.protocol import SamplingParams
from egrsd_ds.training.engine import Engine
from egrsd_ds.training.micro_batches import deal, token_budget
from egrsd_ds.training.rollouts import Rollout
from egrsd_ds.training.spot_checks import spot_checks
from egrsd_ds.world import World

Sums = dict[str, tuple[float, int]]  # each metric's sum and count over this rank's tokens


@dataclass(frozen=True)
class Signals:
    """What step 4 works out from the whole batch."""

    advantages: Sequence[float]
    tokens: int  # in the loss
    largest_entropy: float
    gamma: float
    mix: float = 1.0
    staleness: int = 0  # steps taken since the rollouts were sampled
    importance_cap: float | None = None  # None if the step has no importance weights


@dataclass(frozen=True)
class Passes:
    method: MethodSettings
    layout: LayoutSettings
    distribution: SamplingParams  # the sampler's
    policy: Policy
    adapters: Adapters
    engine: Engine
    teacher: Teacher
    world: World

    def has_loss(self, rollout: Rollout) -> bool:
        """A divergence needs a teacher, which a rollout with no reference lacks."""
        return self.method.spec.teacher != "distribution" or bool(rollout.teacher_prompt)

    def score(self, rollouts: Sequence[Rollout]) -> dict[int, TeacherScores]:
        """The teacher's scores for the rollouts that this rank will train on, by index."""
        scores: dict[int, TeacherScores] = {}
        if self.method.spec.teacher is None:
            return scores
        with self.teacher.active():
            for group in self._groups(rollouts, lambda r: r.teacher_prompt, self.teacher.policy):
                pairs = [(rollouts[i].teacher_prompt, rollouts[i].tokens) for i in group]
                found = self.teacher.score(self._pack(pairs, self.teacher.policy))
                scores |= zip(group, found, strict=False)
        return scores

    def learn(
        self, rollouts: Sequence[Rollout], scores: Mapping[int, TeacherScores], signals: Signals
    ) -> Sums:
        """Accumulate the step's gradient. Each of `rollouts` has a loss."""
        values: dict[str, list[Tensor]] = defaultdict(list)
        groups = self._groups(rollouts, lambda r: r.prompt, self.policy)
        with self.teacher.own_head() as head, self.engine.accumulating():
            for group in groups or [[]]:
                if group:
                    self._backward(group, rollouts, scores, signals, head, values)
                else:
                    self.engine.backward_nothing()
        return _sums(values)

    @torch.no_grad()
    def logprobs(self, rollouts: Sequence[Rollout], temperature: float = 1.0) -> dict[int, Tensor]:
        """log p of the tokens under the active adapter, for this rank's rollouts, by index."""
        found: dict[int, Tensor] = {}
        for group in self._groups(rollouts, lambda r: r.prompt, self.policy):
            pairs = [(rollouts[i].prompt, rollouts[i].tokens) for i in group]
            packed = self._pack(pairs, self.policy)
            use = functools.partial(Head.logprobs, tokens=packed.tokens, temperature=temperature)
            found |= zip(group, self.policy.run(packed, use).split(packed.counts), strict=False)
        return found

    def drift(self, rollouts: Sequence[Rollout]) -> Sums:
        """`base_kl`: the mean of log p_sampler − log p_base over the sampled tokens."""
        with self.adapters.using(None):
            base = self.logprobs(rollouts)
        if not base:
            return {}
        sampled = self._sampled_logprobs([rollouts[index] for index in base])
        return _sums({"base_kl": [sampled - torch.cat(list(base.values()))]})

    def _backward(
        self,
        group: list[int],
        rollouts: Sequence[Rollout],
        scores: Mapping[int, TeacherScores],
        signals: Signals,
        teacher_head: Head | None,
        values: dict[str, list[Tensor]],
    ) -> None:
        own = [rollouts[i] for i in group]
        packed = self._pack([(rollout.prompt, rollout.tokens) for rollout in own], self.policy)
        targets = self._targets(group, own, packed, scores, signals, teacher_head)
        sampled = self._sampled_logprobs(own)

        def loss(head: Head, hidden: Tensor) -> Tensor:
            terms = loss_function(self.method)(head, hidden, targets, self.method)
            if cap := signals.importance_cap:
                sampler = hidden.new_tensor(
                    [x for rollout in own for x in rollout.sampler_logprobs], dtype=torch.float32
                )
                terms = importance_weighted(terms, head, hidden, targets, sampler, cap)
            metrics = {"loss": terms.losses, **terms.metrics}
            if len(sampled):
                metrics |= spot_checks(head, hidden, packed, sampled, self.distribution)
                if terms.logprobs is not None and targets.temperature == 1:
                    metrics["logprob_gap"] = (terms.logprobs - sampled).abs()
                if signals.staleness:  # the gap would hold the updates since then, too
                    del metrics["logprob_gap"]
            for name, value in metrics.items():
                values[name].append(value.detach())
            return terms.losses.sum() / signals.tokens

        self.engine.backward(packed, loss)

    def _targets(
        self,
        group: list[int],
        own: Sequence[Rollout],
        packed: Packed,
        scores: Mapping[int, TeacherScores],
        signals: Signals,
        teacher_head: Head | None,
    ) -> Targets:
        device = self.world.device

        def repeated(values: Sequence[object], dtype: torch.dtype) -> Tensor:
            return torch.from_numpy(np.repeat(np.array(values), packed.counts)).to(device, dtype)

        teacher, taught, kept = TeacherScores(), None, None
        if self.method.spec.teacher is not None:
            pairs = zip(group, packed.counts, strict=True)
            teacher = _joined([scores.get(i) or _blank(count, device) for i, count in pairs])
            if not all(i in scores for i in group):
                taught = repeated([i in scores for i in group], torch.bool)
        if self.distribution.masks:
            masks = [rollout.completion.kept for rollout in own]
            kept = torch.from_numpy(np.concatenate(masks)).to(device, torch.long)  # type: ignore[arg-type]
        return Targets(
            tokens=packed.tokens,
            advantages=repeated([signals.advantages[i] for i in group], torch.float32),
            teacher=teacher,
            largest_entropy=signals.largest_entropy,
            gamma=signals.gamma,
            temperature=self.method.score_temperature or 1.0,
            mix=signals.mix,
            counts=packed.counts,
            taught=taught,
            kept=kept,
            teacher_head=teacher_head,
        )

    def _pack(self, pairs: Sequence[Pair], policy: Policy) -> Packed:
        return pack(pairs or [FILLER], self.world.device, share=policy.shares_prompts)

    def _sampled_logprobs(self, rollouts: Sequence[Rollout]) -> Tensor:
        values = [value for rollout in rollouts for value in rollout.completion.logprobs]
        return torch.tensor(values, device=self.world.device)

    def _groups(
        self,
        rollouts: Sequence[Rollout],
        prompt: Callable[[Rollout], Sequence[int]],
        policy: Policy,
    ) -> list[list[int]]:
        """This rank's micro-batches, of the rollouts that have such a `prompt`.

        Every rank works out the same plan, so none is sent.
        """
        prompts = [tuple(prompt(rollout)) for rollout in rollouts]
        lengths = [len(own) + len(r.tokens) for own, r in zip(prompts, rollouts, strict=True)]
        size = self.method.group_size or 1
        budget = token_budget(self.layout, self.world.device.type, self.policy.config, size)
        plans = [
            micro_batches(
                [index for index in share if prompts[index]],
                lengths,
                budget,
                self.layout.micro_batch_size,
                padded=policy.packed_path is None,
                prompts=prompts if policy.shares_prompts else None,
            )
            for share in deal(rollouts, self.world.size, sharing=self.policy.shares_prompts)
        ]
        own = plans[self.world.rank]
        if self.engine.stage == 3:  # each pass gathers weights from all ranks
            return own + [[]] * (max(map(len, plans)) - len(own))
        return own


def _sums(values: Mapping[str, list[Tensor]]) -> Sums:
    joined = {name: torch.cat(parts) for name, parts in values.items()}
    return {name: (float(x.sum(dtype=torch.float64)), len(x)) for name, x in joined.items()}


def _blank(tokens: int, device: torch.device) -> TeacherScores:
    zeros = torch.zeros(tokens, device=device)
    return TeacherScores(zeros, zeros, zeros)


def _joined(scores: Sequence[TeacherScores]) -> TeacherScores:
    names = [field.name for field in dataclasses.fields(TeacherScores)]
    return TeacherScores(
        **{
            name: torch.cat([getattr(score, name) for score in scores])
            for name in names
            if getattr(scores[0], name) is not None
        }
    )
