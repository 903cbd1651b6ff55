"""The teacher: the trainable's own, on the student's backbone, or else another model."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from egrsd_ds.head.output import Head
from egrsd_ds.models.packing import Packed
from egrsd_ds.models.policy import Policy
from egrsd_ds.models.sharding import gathered, gathering_by_layer
from egrsd_ds.models.trainable import Trainable
from egrsd_ds.objectives.weights import lookahead_min

_UNKNOWN_LOGPROB = -100.0  # of an id in the student's padding that the teacher does not have


@dataclass(frozen=True)
class Teacher:
    """Scores packed sequences. Call `scores` and `hidden_states` inside `active()`."""

    student: Policy
    trainable: Trainable
    other: Policy | None = None  # the model of --teacher-model

    @property
    def policy(self) -> Policy:
        return self.other or self.student

    @contextmanager
    def active(self) -> Iterator[None]:
        """Inside the block, `policy` is the teacher and records no gradient."""
        inside: AbstractContextManager[None]
        if self.other is not None:  # DeepSpeed does not wrap it
            inside = gathering_by_layer(self.other, self.other.layers())
        else:
            inside = self.trainable.as_teacher()
        with torch.no_grad(), inside:
            yield

    def scores(self, packed: Packed, temperature: float, lookahead: int = 0) -> Tensor:
        """[N, 3]: each token's log-probability, the entropy there, and that after the lookahead."""
        readable = self._readable(packed)

        def stats(head: Head, hidden: Tensor) -> Tensor:
            logprobs, entropy = head.stats(hidden, readable.tokens, temperature)
            logprobs = logprobs.where(packed.tokens == readable.tokens, _UNKNOWN_LOGPROB)
            ahead = lookahead_min(entropy, lookahead, packed.remaining)
            return torch.stack([logprobs, entropy, ahead], dim=1)

        return self.policy.run(readable, stats)

    def hidden_states(self, packed: Packed) -> Tensor:
        """[N, D]: the output layer's input, from which a divergence gets the whole distribution."""
        return self.policy.run(self._readable(packed), lambda head, hidden: hidden)

    @contextmanager
    def output_head(self) -> Iterator[Head | None]:
        """The output layer for `hidden_states`, or None if it is the student's own.

        Every rank must enter this, and not around `active()`, whose end would split it again.
        """
        if self.other is None:
            yield self.trainable.teacher_head()
            return
        with gathered(self.other.output.parameters()):
            yield self.other.output(torch.empty(0), lambda head, hidden: head)

    def _readable(self, packed: Packed) -> Packed:
        """Another model may have fewer rows of padding in its vocabulary than the student."""
        if self.other is None:
            return packed
        last = self.other.output.vocabulary - 1
        return replace(packed, ids=packed.ids.clamp(max=last), tokens=packed.tokens.clamp(max=last))
