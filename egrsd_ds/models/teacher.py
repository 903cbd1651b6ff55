"""The teacher: the student's backbone with the adapter off or a second one, or another model."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

import torch
from torch import Tensor

from egrsd_ds.config.methods import MethodSettings
from egrsd_ds.head.output import Head
from egrsd_ds.models.lora import TEACHER, Adapters
from egrsd_ds.models.packing import Packed
from egrsd_ds.models.policy import Policy
from egrsd_ds.models.sharding import gathered, gathering_by_layer
from egrsd_ds.objectives.tokens import TeacherScores
from egrsd_ds.objectives.weights import lookahead_min

_UNKNOWN_LOGPROB = -100.0  # of an id in the student's padding that the teacher does not have


class Teacher:
    """Make it before DeepSpeed wraps the student, and call `restore` once the student is set."""

    def __init__(
        self,
        student: Policy,
        adapters: Adapters,
        settings: MethodSettings,
        other: Policy | None = None,
    ) -> None:
        self.policy, self._other = other or student, other
        self._adapters, self._settings = adapters, settings
        self.moves = settings.teacher in ("ema", "copy")
        self.weights: dict[str, Tensor] = {}  # fp32, where a bf16 average would stop moving
        if self.moves:
            adapters.add_teacher()

    def restore(self, weights: Mapping[str, Tensor] | None = None) -> None:
        """Set a moving teacher to saved weights, or to the student's."""
        if self.moves:
            self.weights = {
                name: weight.to(self.policy.device, torch.float32)
                for name, weight in (weights or self._adapters.weights()).items()
            }
            self._adapters.load(self.weights, TEACHER)

    def follow(self, step: int) -> None:
        """Move after the update of `step`, as the schedule says."""
        alpha, period = self._settings.ema_alpha, self._settings.copy_every
        if alpha is not None:
            for name, student in self._adapters.weights().items():
                self.weights[name].lerp_(student.float(), 1 - alpha)
            self._adapters.load(self.weights, TEACHER)
        elif period is not None and step % period == 0:
            self.restore()

    @contextmanager
    def active(self) -> Iterator[None]:
        if self._other is not None:  # DeepSpeed does not wrap it
            inside = gathering_by_layer(self._other, self._other.layers())
        else:
            inside = self._adapters.using(TEACHER if self.moves else None)
        with torch.no_grad(), inside:
            yield

    @contextmanager
    def own_head(self) -> Iterator[Head | None]:
        """Another model's output layer, where the loss reads it. Every rank must enter this."""
        if self._other is None or self._settings.spec.teacher != "distribution":
            yield None
            return
        output = self._other.output
        with gathered(output.parameters()):
            yield output(torch.empty(0), lambda head, hidden: head)

    def score(self, packed: Packed, policy: Policy | None = None) -> list[TeacherScores]:
        """One entry for each packed sequence. Call it inside `active()`, or name a `policy`."""
        settings, policy = self._settings, policy or self.policy
        size = policy.output.vocabulary
        known = packed.tokens < size
        if policy is self._other:
            last = size - 1
            packed = replace(
                packed, ids=packed.ids.clamp(max=last), tokens=packed.tokens.clamp(max=last)
            )

        def scores(head: Head, hidden: Tensor) -> dict[str, Tensor]:
            if settings.spec.teacher == "distribution":
                return {"hidden": hidden}
            logprobs, entropy = head.stats(hidden, packed.tokens, settings.score_temperature or 1.0)
            ahead = lookahead_min(entropy, settings.window or 0, packed.remaining)
            logprobs = logprobs.where(known, _UNKNOWN_LOGPROB)
            return {"logprobs": logprobs, "entropy": entropy, "lookahead": ahead}

        split = {k: v.split(packed.counts) for k, v in policy.run(packed, scores).items()}
        return [
            TeacherScores(**{name: parts[at] for name, parts in split.items()})
            for at in range(len(packed.counts))
        ]
