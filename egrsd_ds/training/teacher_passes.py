"""The teachers' passes over a rank's rollouts, during the step or while others still sample."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

from torch import Tensor

from egrsd_ds.config.method_types import Method, Rlsd
from egrsd_ds.models.packing import Packed
from egrsd_ds.models.teacher import Teacher
from egrsd_ds.training.batch import Rollout
from egrsd_ds.training.measures import PhaseTimer
from egrsd_ds.training.micro_batches import MicroBatcher
from egrsd_ds.world import Chores

OWN_PASS = {"cpu": 256, "cuda": 2048}  # tokens that keep a device busy without any others


@dataclass(frozen=True)
class TeacherPasses:
    """Every rank must make each call, but for `early`.

    Where it might be scored early, a long rollout always has a pass of its own. So its scores are
    the same to the last bit whether it is or not, and timing never changes a run.
    """

    method: Method
    teachers: Mapping[str, Teacher]  # by the name in `Rollout.teacher`
    batcher: MicroBatcher
    may_be_early: bool = True  # where none can be, all rollouts are packed

    def early(self, timer: PhaseTimer, rollouts: dict[int, Rollout]) -> Chores:
        """For a rank that has sampled its share. Each puts one rollout's scores into `rollouts`."""

        def score(index: int) -> None:
            with timer("teacher"):
                rollout = rollouts[index]
                rollouts.update(self._scored(self.teachers[rollout.teacher], {index: rollout}))

        # A rank that sampled up to the limit ends with the last, whom a pass would only hold up.
        if all(rollout.trajectory.finished for rollout in rollouts.values()):
            for index in sorted(rollouts, key=lambda at: rollouts[at].trajectory.loss_end):
                if self._goes_alone(rollouts[index]):
                    yield partial(score, index)

    def with_scores(self, rollouts: dict[int, Rollout], names: Sequence[str]) -> dict[int, Rollout]:
        """Three numbers a token. They come first, since the gate needs the largest entropy."""
        if not isinstance(self.method, Rlsd):  # a divergence's teacher runs beside the student
            return {index: rollout.as_taught() for index, rollout in rollouts.items()}
        found = dict(rollouts)
        unscored = {index: x for index, x in rollouts.items() if x.teacher_scores is None}
        for teacher, own in self.by_teacher(unscored, names):
            for index in [index for index, rollout in own.items() if self._goes_alone(rollout)]:
                found |= self._scored(teacher, {index: own.pop(index)})
            found |= self._scored(teacher, own)
        return found

    def by_teacher(
        self, rollouts: Mapping[int, Rollout], names: Sequence[str]
    ) -> Iterator[tuple[Teacher, dict[int, Rollout]]]:
        """Each with this rank's share, even an empty one, since its passes may take all ranks."""
        for name in names:
            yield self.teachers[name], {i: x for i, x in rollouts.items() if x.teacher == name}

    def run(
        self, teacher: Teacher, forward: Callable[[Packed], Tensor], rollouts: Mapping[int, Rollout]
    ) -> dict[int, Tensor]:
        """`forward`, with a row for each token that is taught, for each rollout that has any."""
        with teacher.active():
            return self.batcher.map_teacher(forward, teacher.policy, rollouts)

    def _scored(self, teacher: Teacher, rollouts: Mapping[int, Rollout]) -> dict[int, Rollout]:
        method = self.method
        assert isinstance(method, Rlsd)
        how = partial(teacher.scores, temperature=method.score_temperature, lookahead=method.window)
        found = self.run(teacher, how, rollouts)
        return {i: replace(rollouts[i], teacher_scores=x.cpu().numpy()) for i, x in found.items()}

    def _goes_alone(self, rollout: Rollout) -> bool:
        method, world = self.method, self.batcher.world
        if world.size == 1 or self.batcher.in_step or not rollout.teacher_prompt:
            return False
        if not (self.may_be_early and isinstance(method, Rlsd)) or method.grades_first:
            return False
        # A group's rollouts share their prompt's pass, which one alone would give up.
        prompt = len(rollout.teacher_prompt) if method.group_size == 1 else 0
        return prompt + rollout.trajectory.loss_tokens >= OWN_PASS[world.device.type]
