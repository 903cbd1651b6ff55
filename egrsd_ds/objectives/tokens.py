"""What a method's `token_losses` is given and what it returns, for a micro-batch's N tokens."""

import importlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from egrsd_ds.config.method_types import Method
from egrsd_ds.head.output import Head


@dataclass(frozen=True)
class TeacherScores:
    """The teacher's view of each token, for a method whose `teacher_output` is "tokens"."""

    logprobs: Tensor  # [N]
    entropy: Tensor  # [N], nats
    lookahead: Tensor  # [N], the entropy after `lookahead_min`
    present: Tensor | None = None  # [N]: whose teacher had a reference. None if all had


@dataclass(frozen=True)
class TeacherStates:
    """The teacher's whole distributions, for a method whose `teacher_output` is "distribution"."""

    hidden: Tensor  # [N, D]
    head: Head | None = None  # its output layer, where that is not the student's


@dataclass(frozen=True)
class LossInputs:
    """All that a loss may read beside the student's hidden states."""

    tokens: Tensor  # [N], those with a loss
    counts: tuple[int, ...]  # how many of them each rollout has
    advantages: Tensor  # [N], each rollout's repeated over its tokens
    teacher: TeacherScores | TeacherStates | None
    largest_entropy: float  # over the whole step, on every rank
    step: int  # from 1, for schedules
    last_step: int
    kept: Tensor | None = None  # [N, K]: the sampler's candidates, for the sampling mask

    def logprobs(self, head: Head, hidden: Tensor, temperature: float) -> Tensor:
        """The loss's log p_θ: over the whole vocabulary, or over what the sampler kept."""
        if self.kept is None:
            return head.logprobs(hidden, self.tokens, temperature)
        return head.masked_logprobs(hidden, self.tokens, self.kept, temperature)


@dataclass(frozen=True)
class TokenLosses:
    """A method's loss at each token, and what it wants logged."""

    losses: Tensor  # [N]; the step's loss is their mean over the global batch
    logprobs: Tensor | None = None  # [N], the student's over the whole vocabulary, if it has them
    metrics: Mapping[str, Tensor] = field(default_factory=dict)  # [N] each; logged as means


def loss_function(method: Method) -> Callable[[Head, Tensor, LossInputs, Any], TokenLosses]:
    """The `token_losses` of the module that the method names. Its last argument is `method`."""
    return importlib.import_module(f"egrsd_ds.objectives.{method.loss}").token_losses
