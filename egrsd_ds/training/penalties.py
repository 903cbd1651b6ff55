"""Terms of the loss that hold the student to the base model, beside the method's own.

Both are exact divergences over the whole vocabulary. `KlPenalty` acts on the step's rollouts, and
`Retention` on prompts of its own.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from egrsd_ds.config.training import RetentionSettings
from egrsd_ds.data.order import batch_indices
from egrsd_ds.data.problem import Problem
from egrsd_ds.head.output import Head
from egrsd_ds.models.packing import Packed
from egrsd_ds.models.policy import Policy
from egrsd_ds.models.trainable import Trainable
from egrsd_ds.objectives.tokens import TeacherStates, TokenLosses
from egrsd_ds.rollout.protocol import Request, stream_seed
from egrsd_ds.rollout.trajectory import Trajectory
from egrsd_ds.training.engine import Engine
from egrsd_ds.training.measures import TokenMeans
from egrsd_ds.training.micro_batches import MicroBatcher
from egrsd_ds.training.rollouts import Place, RolloutWorker

_RETENTION = 4  # the purpose of these random streams
_STEPS_AT_ONCE = 16  # the base model never changes, so its replies are sampled ahead

AddTerm = Callable[[TokenLosses, Head, Tensor], TokenLosses]  # is given the student's states


@torch.no_grad()
def base_states(policy: Policy, trainable: Trainable, packed: Packed) -> TeacherStates:
    """The untrained model's distributions at the scored positions."""
    with trainable.as_base():
        hidden = policy.run(packed, lambda head, hidden: hidden)
    return TeacherStates(hidden, trainable.base_head())


@dataclass(frozen=True)
class KlPenalty:
    """`coefficient` · KL(p_θ ‖ p_base) at each token of the rollouts."""

    coefficient: float
    temperature: float
    policy: Policy
    trainable: Trainable

    def term(self, packed: Packed) -> AddTerm:
        """What adds it to a micro-batch's losses. Every rank must call this for each pass."""
        base = base_states(self.policy, self.trainable, packed)

        def add(terms: TokenLosses, head: Head, hidden: Tensor) -> TokenLosses:
            kl = head.divergence(
                hidden, base.hidden, base.head, kind="reverse_kl", temperature=self.temperature
            )
            losses = terms.losses + self.coefficient * kl
            return replace(terms, losses=losses, metrics={**terms.metrics, "kl": kl})

        return add


@dataclass
class Retention:
    """KL(p_base ‖ p_θ) along the base model's own replies to the prompts of --retain.

    A step's prompts and replies depend only on the seed and the step, so a checkpoint holds
    nothing for them. Every rank must make each call.
    """

    settings: RetentionSettings
    problems: Sequence[Problem]  # on rank 0
    last_step: int
    worker: RolloutWorker
    trainable: Trainable
    batcher: MicroBatcher
    _replies: dict[int, dict[int, Trajectory]] = field(default_factory=dict)  # this rank's, by step

    def replies(self, step: int) -> dict[int, Trajectory]:
        """This rank's share of a step that has been sampled, by index in the step."""
        return self._replies[step]

    def sample(self, step: int, stop: Callable[[], bool]) -> bool:
        """Have the replies of `step` ready. False on every rank if any was told to stop."""
        if step in self._replies:
            return True
        world, sampler = self.worker.world, self.worker.sampler
        assert sampler is not None
        end = min(step - (step - 1) % _STEPS_AT_ONCE + _STEPS_AT_ONCE, self.last_step + 1)
        steps, size = range(step, end), self.settings.retain_batch_size
        share = world.exchange(
            self._problems_of(steps), lambda at: (at[0] * size + at[1]) % world.size
        )
        requests = [self._request(place, problem) for place, problem in share.items()]
        futures = sampler.submit(requests)
        sampler.wait(stop)
        if world.any(stop()):
            return False
        self._replies = {each: {} for each in steps}
        for (each, index), request, future in zip(share, requests, futures, strict=True):
            prompt = Trajectory.from_prompt(request.prompt)
            self._replies[each][index] = prompt.with_completion(future.result())
        return True

    def accumulate(self, step: int, engine: Engine, means: TokenMeans) -> None:
        """Add the gradient of the weighted mean over all of the step's reply tokens."""
        replies, student = self.replies(step), self.batcher.student
        tokens = sum(self.worker.world.all_gather(sum(r.loss_tokens for r in replies.values())))
        for indices, packed in self.batcher.passes(student, replies, backward=True):
            base = base_states(student, self.trainable, packed)

            def loss(head: Head, hidden: Tensor, base: TeacherStates = base) -> Tensor:
                kl = head.divergence(hidden, base.hidden, base.head, kind="forward_kl")
                means.add({"retain_kl": kl})
                return kl.sum() * self.settings.retain_weight / tokens

            if indices:
                engine.backward(packed, loss)
            else:
                engine.backward_nothing()

    def _problems_of(self, steps: range) -> dict[Place, Problem]:
        size, count = self.settings.retain_batch_size, len(self.problems)
        return {
            (step, at): self.problems[index]
            for step in (steps if count else ())
            for at, index in enumerate(
                batch_indices(count, (step - 1) * size, size, self.worker.seed)
            )
        }

    def _request(self, place: Place, problem: Problem) -> Request:
        prompt = self.worker.prompts.student.prompt(problem).ids
        length = min(self.settings.retain_tokens, self.worker.prompts.max_length - len(prompt))
        seed = stream_seed(self.worker.seed, _RETENTION, *place)
        return Request(prompt, length, seed, replace(self.worker.params, masks=False), base=True)
