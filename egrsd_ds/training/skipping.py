"""Leaves out of the passes the rollouts that add no gradient."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import torch

from egrsd_ds.objectives.tokens import TeacherScores
from egrsd_ds.training.passes import Passes, Signals, Sums
from egrsd_ds.training.rollouts import Rollout

# The student's pass takes this many in any case, since the diagnoses rest on its spot checks.
LEAST_ROLLOUTS = 4


@dataclass(frozen=True)
class Selection:
    """Some of a step's rollouts, the same on every rank. Indices count in the whole batch."""

    passes: Passes
    rollouts: Sequence[Rollout]
    indices: Sequence[int]

    @classmethod
    def with_loss(cls, passes: Passes, rollouts: Sequence[Rollout]) -> "Selection":
        return cls(passes, rollouts, [i for i, r in enumerate(rollouts) if passes.has_loss(r)])

    def with_advantage(self, advantages: Sequence[float]) -> "Selection":
        """Without those whose advantage is 0, but for a few spread evenly if too few are left."""
        kept = [index for index in self.indices if advantages[index] != 0]
        idle = [index for index in self.indices if advantages[index] == 0]
        more = min(LEAST_ROLLOUTS - len(kept), len(idle))
        kept += [idle[at * len(idle) // more] for at in range(more)]
        return replace(self, indices=sorted(kept))

    @property
    def chosen(self) -> list[Rollout]:
        return [self.rollouts[index] for index in self.indices]

    def score(self) -> dict[int, TeacherScores]:
        """The teacher's scores for this rank's part."""
        return {self.indices[at]: score for at, score in self.passes.score(self.chosen).items()}

    def learn(
        self, scored: "Selection", scores: Mapping[int, TeacherScores], signals: Signals
    ) -> Sums:
        """Accumulate the gradient. `scores` are what `scored`, which includes these, gave."""
        if self.indices != scored.indices:
            scores = self._from_all_ranks(scores)
        own = {at: scores[index] for at, index in enumerate(self.indices) if index in scores}
        advantages = [signals.advantages[index] for index in self.indices]
        return self.passes.learn(self.chosen, own, replace(signals, advantages=advantages))

    def _from_all_ranks(self, scores: Mapping[int, TeacherScores]) -> Mapping[int, TeacherScores]:
        """Fewer rollouts are dealt out anew, so their scores, three numbers a token, follow."""
        world = self.passes.world
        if world.size == 1 or self.passes.method.spec.teacher is None:
            return scores
        own = {
            index: torch.stack([s.logprobs, s.entropy, s.lookahead]).cpu().numpy()  # type: ignore[list-item]
            for index in self.indices
            if (s := scores.get(index)) is not None
        }
        return {
            index: TeacherScores(*torch.from_numpy(rows).to(world.device))
            for share in world.gather(own)
            for index, rows in share.items()
        }
