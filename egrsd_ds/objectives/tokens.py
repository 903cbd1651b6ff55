"""What a method's `token_losses` is given and what it returns, for N packed completion tokens."""

import importlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from torch import Tensor

from egrsd_ds.config.methods import MethodSettings
from egrsd_ds.head.output import Head


@dataclass(frozen=True)
class TeacherScores:
    """The teacher's view of the tokens. It holds only what the method's table entry asks for."""

    logprobs: Tensor | None = None  # [N]
    entropy: Tensor | None = None  # [N], nats
    lookahead: Tensor | None = None  # [N], the entropy after `lookahead_min`
    hidden: Tensor | None = None  # [N, D], for a divergence over the whole vocabulary


@dataclass(frozen=True)
class Targets:
    tokens: Tensor  # [N]
    advantages: Tensor  # [N], each rollout's repeated over its tokens
    teacher: TeacherScores
    largest_entropy: float  # over the whole step, on every rank
    gamma: float  # this step's, from its schedule
    temperature: float
    mix: float = 1.0  # this step's λ
    counts: tuple[int, ...] = ()  # the tokens of each rollout
    taught: Tensor | None = None  # [N]: whose teacher had a reference. None if all had
    kept: Tensor | None = None  # [N, K]: the sampler's candidates, for the sampling mask
    teacher_head: Head | None = None  # where another model teaches

    def logprobs(self, head: Head, hidden: Tensor) -> Tensor:
        """The loss's log p_θ: over the whole vocabulary, or over what the sampler kept."""
        if self.kept is None:
            return head.logprobs(hidden, self.tokens, self.temperature)
        return head.masked_logprobs(hidden, self.tokens, self.kept, self.temperature)


@dataclass(frozen=True)
class TokenLosses:
    losses: Tensor  # [N]; the step's loss is their mean over the global batch
    logprobs: Tensor | None = None  # [N], the student's over the whole vocabulary, if it has them
    metrics: Mapping[str, Tensor] = field(default_factory=dict)  # [N] each; logged as means


LossFunction = Callable[[Head, Tensor, Targets, MethodSettings], TokenLosses]


def loss_function(settings: MethodSettings) -> LossFunction:
    return importlib.import_module(f"egrsd_ds.objectives.{settings.spec.loss}").token_losses
