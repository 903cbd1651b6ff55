"""`Teacher`, and the two that run as a `Policy`: the trainable's own, and another model."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from egrsd_ds.head.output import Head
from egrsd_ds.models.output_layer import UseHead
from egrsd_ds.models.packing import Packed, Reader
from egrsd_ds.models.policy import Policy
from egrsd_ds.models.sharding import gathered, gathering_by_layer
from egrsd_ds.models.trainable import Trainable
from egrsd_ds.objectives.weights import lookahead_min

_UNKNOWN_LOGPROB = -100.0  # of an id in the student's padding that the teacher does not have


class Teacher(ABC):
    """Scores packed sequences. Call `scores` and `hidden_states` inside `active()`."""

    policy: Reader  # for which they must be packed

    @contextmanager
    def active(self) -> Iterator[None]:
        """Inside the block, `policy` is the teacher and records no gradient."""
        with torch.no_grad(), self._running():
            yield

    def scores(self, packed: Packed, temperature: float, lookahead: int = 0) -> Tensor:
        """[N, 3]: each token's log-probability, the entropy there, and that after the lookahead."""
        readable = self._readable(packed)

        def stats(head: Head, hidden: Tensor) -> Tensor:
            logprobs, entropy = head.stats(hidden, readable.tokens, temperature)
            logprobs = logprobs.where(packed.tokens == readable.tokens, _UNKNOWN_LOGPROB)
            ahead = lookahead_min(entropy, lookahead, packed.remaining)
            return torch.stack([logprobs, entropy, ahead], dim=1)

        return self._run(readable, stats)

    def hidden_states(self, packed: Packed) -> Tensor:
        """[N, D]: the output layer's input, from which a divergence gets the whole distribution."""
        return self._run(self._readable(packed), lambda head, hidden: hidden)

    @abstractmethod
    def output_head(self) -> AbstractContextManager[Head | None]:
        """The output layer for `hidden_states`, or None if it is the student's own.

        Every rank must enter this, and not around `active()`, whose end would split it again.
        """

    def raise_fault(self) -> None:  # noqa: B027
        """Call it before the update. A failure on one rank waits for all to end their passes."""

    @abstractmethod
    def _running(self) -> AbstractContextManager[None]: ...

    @abstractmethod
    def _run(self, packed: Packed, use: UseHead[Tensor]) -> Tensor: ...

    def _readable(self, packed: Packed) -> Packed:
        return packed


def within_vocabulary(packed: Packed, size: int) -> Packed:
    """Another model may have fewer rows of padding in its vocabulary than the student."""
    last = size - 1
    return replace(packed, ids=packed.ids.clamp(max=last), tokens=packed.tokens.clamp(max=last))


@dataclass
class OwnTeacher(Teacher):
    """The untrained student, or its average or copy, in the student's own modules."""

    policy: Policy
    trainable: Trainable

    def output_head(self) -> AbstractContextManager[Head | None]:
        return nullcontext(self.trainable.teacher_head())

    def _running(self) -> AbstractContextManager[None]:
        return self.trainable.as_teacher()

    def _run(self, packed: Packed, use: UseHead[Tensor]) -> Tensor:
        return self.policy.run(packed, use)


@dataclass
class ModelTeacher(Teacher):
    """Another model, which DeepSpeed does not wrap."""

    policy: Policy

    @contextmanager
    def output_head(self) -> Iterator[Head]:
        with gathered(self.policy.output.parameters()):
            yield self.policy.output(torch.empty(0), lambda head, hidden: head)

    def _running(self) -> AbstractContextManager[None]:
        return gathering_by_layer(self.policy, self.policy.layers())

    def _run(self, packed: Packed, use: UseHead[Tensor]) -> Tensor:
        return self.policy.run(packed, use)

    def _readable(self, packed: Packed) -> Packed:
        return within_vocabulary(packed, self.policy.output.vocabulary)
